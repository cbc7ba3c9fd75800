"""A program that was put together from a release's own classes still serves updates.

Only this file imports them. It uses no name that is newer than they are.
"""

import asyncio
import copy
import json
import time
from unittest import mock

import pytest
from aiogram import Dispatcher
from aiogram.exceptions import TelegramBadRequest, TelegramRetryAfter
from aiogram.methods import GetMe

from config.metrics import Metrics
from playground.simulator import Refusal
from storage.database import Database
from storage.inbox import Inbox
from storage.migrations import migrate
from tests.helpers import delivered, echo, introduce, router_for, sql, text_update
from tests.servers import until
from transport import polling, retries
from transport.lanes import Lanes
from transport.lifetime import every
from transport.polling import Poller
from transport.processor import HandlerTimeout, Processor, Unfinished
from transport.session import create_bot

RELEASED = {
    Inbox: """
        accept after_saving announce_write change change_remains claim claim_all claim_one
        claim_together drop end expect_crash finish forget_old has_orphans highest_id is_stored keep
        keep_claims left_over let_go load new_row note_failure payload_of read read_rows receive
        record record_failure row save save_finished store store_crashes store_finished
        store_records take try_take until_stored""",
    Lanes: """
        add after_run clear end enter enter_left_over fill_slots handle queue receive review start
        start_again take_over tick waiting""",
    Processor: """
        abandon check_times count create_run despite_outage drain errand_for feed handle judge open
        run spawn start take telegram_answers tick""",
}


@pytest.mark.parametrize("kind", RELEASED)
def test_it_has_its_old_names_and_no_more(kind):
    assert [name for name in dir(kind) if not name.startswith("_")] == RELEASED[kind].split()


@pytest.fixture
async def inbox(tmp_path):
    await migrate(url := f"sqlite:///{tmp_path}/inbox.db")
    inbox = Inbox(Database(url), 42)

    async def column(name):
        return dict(await sql(url, f"SELECT update_id, {name} FROM updates"))

    inbox.column = column
    yield inbox
    await inbox.database.close()


@pytest.fixture
async def processor(start, inbox):
    """Its dispatcher echoes, but holds `/test held` until `gate` is set."""

    async def hold(message):
        processor.held += 1
        await processor.gate.wait()
        await message.answer("held")

    await (world := await start()).stop()
    introduce(world.telegram, 1, 2)
    dp = Dispatcher()
    dp.include_routers(router_for(hold, lambda message: message.text.endswith("held")), echo())
    async with create_bot(world.settings) as bot:
        processor = Processor(dp, bot, inbox, Metrics())
        processor.gate, processor.held = asyncio.Event(), 0
        yield processor
        await processor.abandon(list(processor.running))


def raw(update_id, words, chat_id=1):
    return {"update_id": update_id, **text_update(chat_id, f"/test {words}")}


def counted(processor, outcome):
    return processor.metrics.updates.labels(outcome)._value.get()


# The inbox.


async def test_an_accepted_update_is_stored_by_the_next_save(inbox):
    inbox.accept(5, "five")
    waiting = asyncio.create_task(inbox.until_stored(5))
    assert (inbox.is_stored(5), await inbox.payload_of(5), await inbox.read(5)) == (0, "five", None)
    assert (inbox.row(5)["payload"], inbox.new_row(5, 12.5)["received_at"]) == ("five", 12.5)
    await inbox.save()
    await waiting
    assert (await inbox.highest_id(), (await inbox.read(5)).payload) == (5, "five")
    assert [each[:2] async for each in inbox.left_over()] == [(5, "five")]
    inbox.accept(6, "six")
    async with inbox.after_saving() as db:
        assert sorted(await inbox.read_rows(db, [5, 6, 7])) == [5, 6]
    waiting = asyncio.create_task(inbox.written.wait())
    await asyncio.sleep(0)
    inbox.announce_write()
    assert await waiting


async def test_a_batch_is_taken_once_and_found_by_the_next_process(inbox):
    assert await inbox.receive({1: "one"}) == {1: False}
    assert await inbox.store({1: "one", 2: "two"}) == {2: "two"}
    await inbox.keep(2, "changed")
    inbox.finish(1)
    await inbox.save_finished()
    assert await inbox.receive({1: "one"}) == {}
    assert (await inbox.has_orphans(), await Inbox(inbox.database, 42).has_orphans()) == (0, 1)
    assert await Inbox(inbox.database, 42).load() == {2: "changed"}
    inbox.drop(2)
    assert await inbox.has_orphans()
    await inbox.change([1, 2], received_at=0)
    await inbox.forget_old()
    assert await inbox.column("payload") == {2: "changed"}


async def test_a_claim_keeps_others_off_until_it_is_let_go(inbox):
    other = Inbox(inbox.database, 42)
    assert not (await inbox.take(1)).finished and await inbox.claim(2)
    assert await inbox.claim_all([3]) == {3: False}
    assert not (await inbox.claim_one(4, "four")).finished
    assert list(await inbox.claim_together([(5, "five"), (1, None)])) == [5]
    assert [await other.try_take(each) for each in range(1, 6)] == [None] * 5
    await inbox.change([1], claimed_until=1)
    await inbox.keep_claims()
    assert (await inbox.column("claimed_until"))[1] > time.time()
    await inbox.let_go()
    assert (await other.try_take(1)).crashes == 0


async def test_failures_and_crashes_are_counted(inbox):
    await inbox.take(1)
    assert (await inbox.note_failure(1, True)).failures == 1
    assert [await inbox.record_failure(1, counts) for counts in (False, True)] == [1, 2]
    await inbox.expect_crash(1, 2)
    assert await inbox.column("crashes") == {1: 2}
    async with inbox.database.transaction() as db:
        await inbox.store_crashes(db, [{"id": 1, "count": 3}])
    assert (await inbox.take(1)).crashes == 3


async def test_an_update_ends_with_the_commit_that_it_is_given(inbox):
    await inbox.receive(dict.fromkeys(range(1, 6), "text"))
    ended = (await inbox.take(2))._replace(finished=True)
    async with inbox.database.transaction() as db:
        inbox.end(db, 1, "chat", "an answer")
        inbox.record(db, 2, "chat", ended)
        assert not any((await inbox.column("finished")).values())
        await inbox.store_finished(db, [3])
        await inbox.store_records(db, [(inbox.row(4, finished=True, remains=None, run_id=0), [])])
    assert await inbox.column("finished") == {1: 1, 2: 1, 3: 1, 4: 1, 5: 0}
    await inbox.change_remains(1, "another")
    assert (await inbox.take(1)).remains == "another"


# The processor.


async def test_each_way_to_hand_it_an_update(processor, telegram):
    processor.open()
    await processor.start(raw(1, "started"))
    await processor.spawn(processor.run(raw(2, "run"), False))
    await processor.feed(raw(3, "fed"), False)
    for _ in range(2):
        await processor.spawn(processor.handle(raw(4, "handled"), take=True))
    processor.count("skipped")
    assert delivered(telegram) == ["started", "run", "fed", "handled"]
    assert [counted(processor, each) for each in ("done", "duplicate", "skipped")] == [3, 1, 1]


async def test_it_claims_and_reads_an_update(processor, inbox):
    run, payload = processor.create_run(1, "1"), json.dumps(raw(1, "a"))
    assert not (await processor.take(run, payload)).finished
    assert await processor.despite_outage(inbox.payload_of, 1) == payload
    processor.errand_for(run, payload).prepare(run)
    assert run.event.message.text == "/test a"


@pytest.mark.parametrize("look", ["tick", "check_times"])
async def test_it_keeps_a_handler_to_its_time(processor, look):
    processor.time_limit = 0.01
    task = processor.start(raw(1, "held"))
    async with asyncio.timeout(60):
        while not (await asyncio.wait([task], timeout=0.01))[0]:
            processor.tick() if look == "tick" else await processor.check_times()
    assert counted(processor, "timed_out") == 1


async def test_a_stop_waits_for_one_update_and_abandons_another(processor, telegram):
    first, second = (processor.start(raw(number, "held", number)) for number in (1, 2))
    await until(lambda: processor.held == 2)
    await processor.abandon([first])
    asyncio.get_running_loop().call_soon(processor.gate.set)
    await processor.drain()
    assert (first.cancelled(), second.done(), delivered(telegram)) == (True, True, ["held"])


async def test_it_judges_errors_and_notices_a_revoked_token(processor, telegram):
    errors = ValueError(), HandlerTimeout(), TelegramBadRequest(GetMe(), "no")
    assert [await processor.judge(1, each) for each in errors] == ["failed", "timed_out", "refused"]
    with pytest.raises(Unfinished) as unfinished:
        await processor.judge(1, TelegramRetryAfter(GetMe(), "wait", 7))
    assert unfinished.value.delay == 7 and await processor.telegram_answers()
    telegram.fail("getMe", Refusal(401, "Unauthorized"))
    assert not await processor.telegram_answers() and processor.revoked.is_set()


# The lanes.


def enter(lanes, *args):
    return lanes.enter(json.dumps(raw(*args)), raw(*args), may_be_known=True)


async def test_a_chat_keeps_its_order_and_holds_up_no_other(processor, telegram):
    lanes = Lanes(processor)
    assert await lanes.take_over("polling") and not await Lanes(processor).take_over("polling")
    assert await lanes.receive({1: raw(1, "held")})
    lanes.add(json.dumps(raw(2, "behind")), raw(2, "behind"))
    enter(lanes, 3, "beside", 2)
    await until(lambda: lanes.waiting == 2)
    processor.gate.set()
    await until(lambda: not lanes.waiting)
    assert delivered(telegram) == ["beside", "held", "behind"]


@pytest.mark.parametrize(
    "nudge",
    [
        lambda lanes: lanes.fill_slots(),
        lambda lanes: lanes.tick(),
        lambda lanes: lanes.review("1"),
        lambda lanes: lanes.queue("1"),
        lambda lanes: lanes.after_run("1", None),
    ],
)
async def test_a_nudge_starts_what_could_not_start(processor, telegram, nudge):
    lanes, processor.stopping = Lanes(processor), True
    enter(lanes, 1, "late")
    processor.stopping = False
    assert not lanes.active
    nudge(lanes)
    await until(lambda: not lanes.waiting)
    assert delivered(telegram) == ["late"]


async def test_what_is_cleared_is_left_over(processor, inbox, telegram):
    enter(lanes := Lanes(processor), 1, "held")
    await until(lambda: processor.held)
    await lanes.clear()
    assert not (lanes.waiting or processor.running)
    await inbox.change([1], claimed_until=0)
    processor.gate.set()
    await lanes.enter_left_over()
    await until(lambda: not lanes.waiting)
    assert (processor.held, delivered(telegram)) == (2, ["held"])


async def test_the_lanes_call_what_a_subclass_overrides(processor, telegram):
    class Watched(Lanes):
        def start(self, entry):
            seen.append("start")
            super().start(entry)

        async def handle(self, entry, run):
            if len(seen) == 1:
                raise MemoryError
            await super().handle(entry, run)

        def end(self, entry, task):
            seen.append("end")
            super().end(entry, task)

    seen = []
    entry = enter(lanes := Watched(processor), 1, "again")
    await until(lambda: "end" in seen)
    lanes.start_again(entry)
    await until(lambda: not lanes.waiting)
    assert (seen, delivered(telegram)) == (["start", "end"] * 2, ["again"])


async def test_what_a_program_assigns_or_overrides_counts(processor, inbox, monkeypatch):
    class Paused(Processor):
        stopping = property(lambda self: True, lambda self, value: None)

        def __init__(self, *args):
            self.bot = None
            super().__init__(*args)

    class Full(Lanes):
        waiting = 10**9

    paused, ticks = Paused(processor.dp, processor.bot, inbox, processor.metrics), []
    enter(lanes := Full(paused), 1, "never")
    assert not lanes.active and Poller(paused, lanes).problem().startswith("inbox full")
    monkeypatch.setattr(Processor, "tick", lambda self: ticks.append(self))
    lanes.tick()
    paused.inbox = Inbox(inbox.database, 43)
    assert (ticks, paused.create_run(1, "1").tracker.inbox.bot_id) == ([paused], 43)


class Wrapper:
    def __init__(self, inner):
        self.inner, self.asked = inner, set()

    def __getattr__(self, name):
        if name.startswith("_"):  # the usual guard, so that a copy does not recurse
            raise AttributeError(name)
        self.asked.add(name)
        return getattr(self.inner, name)


async def test_a_program_can_wrap_replace_or_copy_them(processor, inbox, telegram):
    wrapped = Processor(processor.dp, processor.bot, Wrapper(inbox), processor.metrics)
    poller = Poller(wrapped, Lanes(wrapped))
    poller.lanes = Wrapper(Lanes(wrapped))
    await poller.take_over()
    await poller.receive({1: raw(1, "through them")})
    await until(lambda: not poller.lanes.waiting)
    assert delivered(telegram) == ["through them"]
    assert "enter" in poller.lanes.asked and "accept" in wrapped.inbox.asked
    (other := copy.copy(inbox)).bot_id = 43
    assert (other.row(1)["bot_id"], inbox.row(1)["bot_id"]) == (43, 42)


# All of them together.


async def test_a_poller_serves_through_them(processor, inbox, telegram, monkeypatch):
    assert await inbox.receive({5: '{"update_id": 5}'}) == {5: False}
    poller = Poller(processor, Lanes(processor))
    await poller.register(drop_pending=False)
    async with every(0.01, inbox.save_finished):
        running = asyncio.create_task(poller.run())
        telegram.push(text_update(1, "/test polled"))
        await until(lambda: delivered(telegram))
        running.cancel()
        await processor.drain()
    assert (delivered(telegram), await inbox.load(), poller.problem()) == (["polled"], {}, None)
    monkeypatch.setattr(polling, "MAX_WAITING", 0)  # as a fork may
    assert poller.problem().startswith("inbox full")


@pytest.mark.parametrize("name", ["FIRST_PAUSE", "_STALE_AFTER"])
def test_a_constant_that_is_patched_in_an_old_module_holds_until_it_is_put_back(name):
    today = retries.pause_after.__globals__
    before = today[name]
    with mock.patch(f"transport.retries.{name}", 123):
        assert today[name] == 123
    assert today[name] == getattr(retries, name) == before


async def test_a_logger_of_an_earlier_release_still_gets_the_line_of_each_update(start, caplog):
    caplog.set_level("INFO", "transport")
    await (await start()).bob.send("/start")
    assert "transport.updates" in {each.name for each in caplog.records}
