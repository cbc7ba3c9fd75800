"""What is kept, and what a retry does with it."""

import asyncio
import json

import pytest
from aiogram import F, Router
from aiogram.filters import ExceptionTypeFilter
from sqlalchemy import insert

from aiogram_keel import Choice
from aiogram_keel._playground.simulator import bad_request
from aiogram_keel.testing import Refusal
from storage.tables import bans
from tests.helpers import delivered, kept, retry, router_for, rows, sample, text_update, tr

BLOCKED = Refusal(403, "Forbidden: bot was blocked by the user")


class Bug:
    """Calling it raises, until it is fixed."""

    is_fixed = False

    def __call__(self):
        if not self.is_fixed:
            raise KeyError("a bug")


@pytest.fixture
def bug():
    return Bug()


@pytest.fixture
def buggy(bug):
    async def handler(message):
        bug()
        await message.answer("served")

    return router_for(handler)


@pytest.mark.parametrize(
    ("refusal", "is_kept"),
    [
        (bad_request("can't parse entities"), True),
        (bad_request("message is not modified"), False),
        (BLOCKED, False),
    ],
)
@pytest.mark.parametrize("is_money", [False, True])
async def test_which_refusals_are_kept(start, telegram, refusal, is_kept, is_money):
    async def handler(message):
        await message.answer("thanks")

    (router := Router()).message.register(handler)
    world = await start(router)
    telegram.fail("sendMessage", refusal)
    await world.deliver(sample("payment") if is_money else world.bob.message("hello"))
    assert len(await kept(world)) == (is_kept or is_money)


@pytest.mark.parametrize("flags", [{}, {"expected": True}])
async def test_an_error_handler_hides_a_failure_only_with_the_flag(start, buggy, flags):
    async def explain(event):
        await event.update.message.answer("no such thing")

    buggy.errors.register(explain, ExceptionTypeFilter(KeyError), flags=flags)
    world = await start(buggy)
    assert (await world.bob.send("/test")).texts == ["no such thing"]
    assert len(await kept(world)) == (not flags)


async def test_an_unreadable_update_is_kept(world):
    await world.deliver({"message": {"chat": {"id": 5}, "text": "no date"}})
    (record,) = await kept(world)
    assert (record.chat_id, json.loads(record.payload)["message"]["text"]) == (5, "no date")


async def test_what_has_a_mark_is_retried_only_by_force(start, bug, database_url):
    async def handler(message, session):
        await session.execute(insert(bans).values(sender_id=next(numbers)))
        await session.commit()
        bug()

    numbers, world = iter([1, 2]), await start(router_for(handler), database_url=database_url)
    await world.bob.send("/test")
    bug.is_fixed = True
    assert "mark" in (await retry(world))[0]
    assert await rows(world, "SELECT sender_id FROM bans") == [(1,)]
    assert (await retry(world, force=True), await kept(world)) == ([], [])
    assert len(await rows(world, "SELECT sender_id FROM bans")) == 2


async def test_of_a_failed_answer_only_the_answer_is_retried(start, telegram, mode, database_url):
    async def handler(message, session):
        await session.execute(insert(bans).values(sender_id=1))
        return message.answer("receipt")

    world = await start(router_for(handler), mode=mode, database_url=database_url)
    telegram.fail("sendMessage", bad_request("chat not found"), times=2)
    await world.bob.send("/test")
    for left in (1, 0):
        assert (await retry(world), len(await kept(world))) == ([], left)
    assert delivered(telegram) == ["receipt"]


async def test_a_retry_does_not_walk_into_another_dialog(start, bug):
    async def handler(message, state):
        await state.update_data(item="changed")
        await state.set_state("changed")
        bug()
        await message.answer("served")

    world = await start(router_for(handler))
    await world.bob.fsm().set_state("choosing")
    await world.bob.fsm().set_data({"item": "tea"})
    await world.bob.send("/test")
    found = json.loads((await kept(world))[0].details)["fsm"]
    assert (found["state"], found["data"]) == ("choosing", {"item": "tea"})
    bug.is_fixed = True
    await world.bob.fsm().set_state("paying")
    assert await retry(world) == ["it would meet another FSM state"]
    await world.bob.fsm().set_state("choosing")
    assert (await retry(world), delivered(world.telegram)[-1]) == ([], "served")


async def test_an_album_is_retried_together(start, bug):
    async def collect(handler, message, data):
        album.append(message)
        if len(album) == 1:
            await world.until(lambda: len(album) == 3)
            data["album"], album[:] = list(album), []
            await handler(message, data)

    async def handler(message, album):
        bug()
        await message.answer(f"{len(album)} photos")

    album, router = [], Router()
    router.message.register(handler, F.media_group_id)
    router.message.middleware(collect)
    world = await start(router)
    await world.bob.send_album(3)
    first, *_ = records = await kept(world)
    bug.is_fixed = True
    assert (len(records), await retry(world, Choice([first.id]))) == (3, [])
    assert (delivered(world.telegram), await kept(world)) == ([tr("apology"), "3 photos"], [])


async def test_a_press_is_retried_although_it_has_expired_and_a_query_never(start, telegram, bug):
    async def handler(query, bot):
        bug()
        await query.answer("ok")
        await bot.send_message(query.from_user.id, "served")

    router = Router()
    router.callback_query.register(handler)
    router.inline_query.register(handler)
    world = await start(router)
    await world.deliver(world.bob.button("any"))
    await world.bob.ask_inline("tea")
    bug.is_fixed = True
    telegram.fail("answerCallbackQuery", bad_request("query is too old and response timeout"))
    assert await retry(world, force=True) == ["the query has expired"]
    assert (delivered(telegram), len(await kept(world))) == (["served"], 1)


async def test_no_rate_limit_drops_a_retry(start, buggy, bug):
    world = await start(buggy, rate_limit="2/60seconds")
    for number in range(2):
        await world.bob.send(f"/test {number}")
    bug.is_fixed = True
    await retry(world)
    assert delivered(world.telegram)[2:] == ["served"] * 2


async def test_what_a_ban_drops_stays_kept(start, buggy, bug):
    world = await start(buggy)
    await world.bob.send("/test")
    await world.admin.send(f"/ban {world.bob.id}")
    bug.is_fixed = True
    await retry(world)
    assert [record.note for record in await kept(world)] == ["no handler ran (banned)"]


async def test_a_secret_is_in_no_record_and_still_reaches_the_retry(start, telegram, bug):
    async def handler(message, command):
        if not bug.is_fixed:
            raise ValueError(message.bot.token)
        seen.append(command.args)

    seen, world = [], await start(router_for(handler))
    await world.bob.send(f"/test {telegram.token}")
    assert telegram.token.partition(":")[2] not in repr(await kept(world))
    bug.is_fixed = True
    await retry(world)
    assert seen == [telegram.token]


async def test_the_largest_cause_gives_way_and_money_never(start, buggy, timings, database_url):
    async def other(message):
        raise ValueError

    buggy.message.register(other)
    timings.most_kept = 6
    world = await start(buggy, database_url=database_url)
    await world.deliver(*(sample("payment") for _ in range(3)))
    await world.bob.send("other")
    for user in range(1, 11):
        await world.deliver(text_update(user, "/test"))
    records = await kept(world)
    assert sum(record.is_money for record in records) == 3
    assert [record.chat_id for record in records if not record.is_money] == [10, 9, world.bob.id]


@pytest.mark.parametrize(("days", "counts"), [("14", [1, 1, 0]), ("0", [0, 0, 0])])
async def test_records_are_forgotten(start, buggy, days, counts):
    world = await start(buggy, keep_failed_days=days)
    await world.bob.send("/test")
    for passed, count in zip((0, 13, 2), counts, strict=True):
        world.clock.advance(days=passed)
        await world.services.failures.kept.forget_old()
        assert len(await kept(world)) == count


async def test_an_interruption_is_kept_with_its_mark(start, mode):
    async def handler(message, session):
        await session.execute(insert(bans).values(sender_id=1))
        await session.commit()
        await message.answer("debited")
        await asyncio.Event().wait()

    world = await start(router_for(handler), mode=mode, stop_timeout="0")
    world.telegram.push(world.bob.message("/test"))
    await world.bob.wait_for("debited")
    await world.restart()
    await world.until(lambda: world.ended("interrupted"))
    (record,) = await kept(world)
    assert (record.error, record.marked, record.name[-7:]) == ("Interrupted", True, "handler")


async def test_stats_counts_a_failure(start, buggy):
    world = await start(buggy)
    await world.bob.send("/test")
    line = (await world.admin.send("/stats")).text.partition("test_failed_work.handler")[2]
    assert line.splitlines()[0].count("1") >= 2, "One call, and one failure"
