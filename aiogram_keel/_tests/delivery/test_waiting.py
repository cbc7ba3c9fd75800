"""An update that must wait does so in place: it repeats nothing, and keeps no other chat out."""

import asyncio
import itertools
import uuid
from contextlib import nullcontext

import pytest
from aiogram import F, Router
from aiogram.types import BufferedInputFile, FSInputFile
from sqlalchemy import delete, select, text

from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._tests.delivery import bank
from aiogram_keel.testing import GROUP, Person, Refusal
from storage import tables
from tests.helpers import delivered, echo, router_for, rows, text_update, tr

OUTAGE = Refusal(502, "Bad Gateway")


def allow_twenty_then(telegram, seconds):
    """As a group does: twenty messages, a flood wait, and then twenty more."""

    def record(call):
        telegram.record(call)
        if call.result and call.method == "sendMessage" and len(delivered(telegram)) % 20 == 0:
            telegram.fail("sendMessage", flood_wait(seconds), times=2)

    telegram.on_call = record


@pytest.mark.parametrize("writes", ["nothing", "first", "and varies"])
async def test_45_messages_to_a_group_that_allows_20(start, telegram, mode, quick, writes):
    async def handler(message, session):
        if writes != "nothing":
            await session.execute(bank.ADD, {"user": 1})
        for number in range(45):
            await message.answer(f"{number} {uuid.uuid4() if writes == 'and varies' else ''}")

    world = await start(bank.router, router_for(handler), mode=mode)
    allow_twenty_then(telegram, 0)
    numbers = [int(text.split()[0]) for text in (await world.bob.send("/test", GROUP)).texts]
    assert numbers == list(range(45))
    assert await rows(world, "SELECT amount FROM test_balances") == [(1,)] * (writes != "nothing")


async def test_an_early_commit_is_not_repeated_by_an_outage(start, mode, database_url, quick):
    async def handler(message, session):
        await message.answer("before")
        await session.execute(bank.ADD, {"user": 1})
        await session.commit()
        world.telegram.fail("sendMessage", OUTAGE, times=50)
        await message.answer("after")

    world = await start(bank.router, router_for(handler), mode=mode, database_url=database_url)
    assert (await world.bob.send("/test")).texts == ["before", "after"]
    assert await rows(world, "SELECT amount FROM test_balances") == [(1,)]


@pytest.mark.parametrize("commits", ["by call", "by block"])
async def test_a_loop_that_commits_as_it_goes_repeats_nothing(start, telegram, quick, commits):
    async def handler(message, session):
        for number in range(25):
            async with session.begin() if commits == "by block" else nullcontext():
                await session.execute(bank.ADD, {"user": number})
                await message.answer(str(number))
                await session.execute(bank.ADD, {"user": number})
            await session.commit()

    world = await start(bank.router, router_for(handler))
    allow_twenty_then(telegram, 0)
    assert (await world.bob.send("/test")).texts == [str(number) for number in range(25)]
    assert await rows(world, "SELECT amount FROM test_balances") == [(2,)] * 25


@pytest.mark.parametrize("case", ["savepoint", "own commit", "own transaction"])
async def test_other_transactions_are_not_repeated_by_a_wait(start, telegram, quick, case):
    async def handler(message, session, database):
        if case == "savepoint":
            await session.execute(bank.ADD, {"user": 1})
            await session.commit()
            async with session.begin_nested():
                await session.execute(bank.ADD, {"user": 2})
                await message.answer("done")
            return None
        async with database.transaction() as own:
            await own.execute(bank.ADD, {"user": 1})
            if case == "own transaction":
                await message.answer("done")
        await session.execute(bank.ADD, {"user": 2})
        return await message.answer("done") if case == "own commit" else None

    world = await start(bank.router, router_for(handler))
    telegram.fail("sendMessage", flood_wait(0), times=3 if case == "savepoint" else 1e9, chat_id=1)
    telegram.push(text_update(1, "/test"))
    await world.until(lambda: len(telegram.made("sendMessage")) > 3)
    assert (await world.bob.send("/say served")).texts[-1] == "served"
    telegram.faults.clear()
    await world.until(lambda: world.ended("done") == 2)
    assert await rows(world, "SELECT amount FROM test_balances") == [(1,), (1,)]


async def test_an_edit_that_an_earlier_try_carried_out_gives_its_message(start, quick):
    async def handler(message):
        sent = await message.answer("same")
        await (await sent.edit_text("same")).reply_dice()

    world = await start(router_for(handler))
    world.telegram.fail("editMessageText", OUTAGE, times=1)
    assert (await world.bob.send("/test")).methods == ["sendMessage", "sendDice"]


async def test_sends_side_by_side_are_not_repeated_when_one_must_wait(start, telegram, quick):
    async def handler(message, session, bot):
        await session.execute(bank.ADD, {"user": 1})
        await asyncio.gather(*(bot.send_message(message.chat.id, str(n)) for n in range(5)))

    world = await start(bank.router, router_for(handler))
    telegram.latency = lambda call: 0.05 if call.params.get("text", "0") != "0" else 0
    telegram.fail("sendMessage", flood_wait(0), times=1)
    await world.bob.send("/test")
    assert sorted(delivered(telegram)) == list("01234")
    assert await rows(world, "SELECT amount FROM test_balances") == [(1,)]


async def test_a_task_can_set_state_while_the_returned_answer_waits(start, telegram, quick):
    async def handler(message, state):
        async def later():
            await world.until(lambda: telegram.made("sendMessage"))
            await state.set_state("ready")
            telegram.faults.clear()

        tasks.append(asyncio.create_task(later()))
        return message.answer("started")

    tasks, world = [], await start(router_for(handler))
    telegram.fail("sendMessage", flood_wait(0))
    await world.bob.send("/test")
    assert await world.bob.fsm().get_state() == "ready"


async def test_no_lock_is_held_through_a_wait_whatever_the_handler_catches(
    start, database_url, quick
):
    async def handler(message, session, bot):
        await session.execute(bank.ADD, {"user": 1})
        try:
            await bot.send_message(message.chat.id, "stored")
        except BaseException:
            await message.answer("caught")

    world = await start(bank.router, router_for(handler), database_url=database_url)
    world.telegram.fail("sendMessage", OUTAGE, chat_id=world.bob.id)
    world.telegram.push(world.bob.message("/test"))
    await world.until(lambda: len(world.telegram.made("sendMessage")) > 3)
    assert (await world.alisa.send("/test")).text == "stored"
    world.telegram.faults.clear()
    await world.until(lambda: world.ended("done") == 2)
    assert world.bob.sees().texts == ["/test", "stored"]
    assert await rows(world, "SELECT amount FROM test_balances") == [(2,)]


async def test_a_press_that_was_answered_before_a_wait_still_does_its_work(start, quick):
    router = Router()

    @router.callback_query()
    async def pressed(callback):
        await callback.answer()
        await callback.message.answer("done")

    world = await start(router)
    world.telegram.fail("answerCallbackQuery", OUTAGE, times=1)
    world.telegram.fail("answerCallbackQuery", Refusal(400, "Bad Request: query is too old"))
    assert (await world.bob.press("any")).text == "done"


async def test_a_chat_action_or_a_download_in_an_outage_loses_nothing(start, quick):
    async def handler(message, bot):
        await bot.send_chat_action(message.chat.id, "typing")
        await message.answer((await bot.download(message.document)).read().decode())

    world = await start(router_for(handler))
    world.telegram.fail("sendChatAction", OUTAGE)
    world.telegram.fail("download", OUTAGE, times=3)
    assert (await world.bob.send_file("a.txt", b"words", "/test")).text == "words"


async def test_a_call_is_given_up_only_while_others_succeed(start, telegram, mode, quick, timings):
    timings.give_up_after = 0.5
    world = await start(echo(), mode=mode, rate_limit="off")
    telegram.fail("sendMessage", OUTAGE)
    telegram.fail("sendChatAction", OUTAGE)
    for chat in range(1, 6):
        telegram.push(text_update(chat, "/test"))
    await world.until(lambda: len(telegram.made("sendMessage")) > 5 * 50)  # a second of pauses
    telegram.faults[0].chat_id = 1
    await world.until(lambda: world.ended("done") == 4)
    assert world.ended("given_up") == 0
    while not world.ended("given_up"):
        await world.bob.send("/test")
    assert tr("apology") not in delivered(telegram)


async def test_flood_waits_never_count_as_failures(start, telegram, quick, timings):
    timings.give_up_after = 0.01
    world = await start(echo(), rate_limit="off")
    telegram.fail("sendMessage", flood_wait(0), times=200, chat_id=1)
    telegram.push(text_update(1, "/test waited"))
    while telegram.faults[0].times:
        await world.bob.send("/test")
    await world.until(lambda: "waited" in delivered(telegram))


async def test_an_upload_gets_longer_and_a_timed_out_send_is_repeated_once(
    start, telegram, quick, timings
):
    async def handler(message, command):
        if command.args:
            await message.answer_document(BufferedInputFile(b"abc", "a.txt"))
        else:
            await message.answer("slow")

    timings.call_timeout = 0.5
    world = await start(router_for(handler))
    telegram.latency = lambda call: 0.7 if call.method.startswith("send") else 0
    assert (await world.bob.send("/test upload")).methods == ["sendDocument"]
    await world.bob.send("/test")
    await world.until(lambda: len(delivered(telegram)) == 2)
    assert world.ended("given_up") == 1


async def test_a_file_that_is_missing_is_a_bug_and_not_an_outage(start, tmp_path, logs):
    async def handler(message):
        await message.answer_document(FSInputFile(tmp_path / "absent.txt"))

    world = await start(router_for(handler))
    assert (await world.bob.send("/test")).text == tr("apology")
    assert "FileNotFoundError" in logs.text


async def test_a_slow_handler_runs_once_and_its_waits_are_not_its_work(
    start, telegram, mode, timings, database_url
):
    runs = []

    async def handler(message):
        runs.append(message)
        await message.answer("done")

    timings.webhook_patience = 0.05
    timings.renew_every = 0.05
    telegram.queue.time_scale = 0.02
    world = await start(
        router_for(handler), mode=mode, handler_timeout="0.8", database_url=database_url
    )
    telegram.fail("sendMessage", flood_wait(1), times=1)
    assert ((await world.bob.send("/test")).texts, len(runs)) == (["done"], 1)
    if mode == "webhook":
        assert "503" in telegram.queue.last_error["last_error_message"]
        fresh = await rows(world, "SELECT claimed_until - received_at FROM updates")
        assert fresh[0][0] > 5.5  # its claim was renewed


@pytest.mark.parametrize("stubborn", [False, True])
async def test_past_its_time_a_handler_is_stopped_named_and_apologised_for(
    start, mode, logs, stubborn
):
    runs = []

    async def endless(message, session):
        runs.append(message)
        await session.execute(bank.ADD, {"user": 1})
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            if not stubborn:
                raise
        await asyncio.Event().wait()

    world = await start(bank.router, router_for(endless), mode=mode, handler_timeout="0.4")
    assert (await world.bob.send("/test")).texts == [tr("apology")]
    assert "test_waiting.endless worked for longer than HANDLER_TIMEOUT" in logs.text
    assert world.ended("timed_out") == 1
    await world.restart()
    assert (await world.bob.send("/say next")).texts == ["next"]
    assert (len(runs), await rows(world, "SELECT * FROM test_balances")) == (1, [])


async def test_a_handler_that_cancels_itself_frees_its_chat(start, mode):
    async def handler(message):
        raise asyncio.CancelledError

    world = await start(router_for(handler), mode=mode)
    assert ((await world.bob.send("/test")).texts, world.ended("failed")) == ([tr("apology")], 1)


@pytest.mark.parametrize("stuck_in", ["a flood wait", "its own work"])
@pytest.mark.slow
async def test_200_stuck_chats_keep_no_other_out(start, telegram, mode, stuck_in):
    gate, running = asyncio.Event(), set()

    async def handler(message, session, command):
        await session.execute(text("SELECT 1"))  # which must keep no connection
        running.add(message.chat.id)
        if command.args and stuck_in == "its own work":
            await gate.wait()
        await message.answer("served")

    world = await start(router_for(handler), mode=mode)
    telegram.fail("sendMessage", flood_wait(3600), times=200 * (stuck_in == "a flood wait"))
    for chat in range(1, 201):
        telegram.push(text_update(10_000 + chat, "/test stuck"))
    await world.until(lambda: len(running) == 200 and not telegram.faults[0].times)
    assert (await world.bob.send("/test")).texts == ["served"]
    gate.set()


async def test_presses_go_past_a_groups_flood_wait_in_their_own_order(start, telegram):
    seen, router = [], echo()

    @router.callback_query()
    async def pressed(callback):
        await asyncio.sleep(0.05 / int(callback.data))
        seen.append(callback.data)
        await callback.answer()

    world = await start(router)
    telegram.fail("sendMessage", flood_wait(3600), times=1)
    telegram.push(world.bob.message("/test", GROUP))
    presses = [Person(world, n, "Ann").button(str(n), GROUP) for n in range(1, 6)]
    assert (await world.deliver(*presses)).methods == ["answerCallbackQuery"] * 5
    assert seen == list("12345")


async def test_presses_and_messages_of_one_chat_keep_their_order(start):
    seen, router, pauses = [], Router(), itertools.cycle([0.03, 0])

    @router.message(F.text.as_("words"))
    @router.callback_query(F.data.as_("words"))
    async def note(_event, words):
        await asyncio.sleep(next(pauses))
        seen.append(words)

    world = await start(router)
    kinds = itertools.cycle([world.bob.message, world.bob.button, world.bob.button])
    await world.deliver(*(next(kinds)(str(number)) for number in range(9)))
    assert seen == list("012345678")


async def test_only_a_send_follows_an_upgraded_group(start, telegram):
    async def handler(message):
        await message.delete()

    world = await start(router_for(handler))
    await world.bob.send("in the new group", GROUP, message_id=7)
    telegram.upgraded[-4000] = GROUP["id"]
    assert not await world.bob.send("/test", {"id": -4000, "type": "group"}, message_id=7)
    assert (world.bob.sees(GROUP).texts, world.ended("refused")) == (["in the new group"], 1)


async def test_a_query_that_always_loses_its_connection_is_given_up(
    start, postgres, mode, quick, logs
):
    async def handler(message, session):
        await session.execute(text("SELECT pg_terminate_backend(pg_backend_pid())"))

    world = await start(router_for(handler), mode=mode, database_url=postgres.create_database())
    assert (await world.bob.send("/test")).texts == [tr("apology")]
    assert "given up: after 6 runs" in logs.text and world.ended("given_up") == 1


async def test_a_handler_that_holds_sqlites_lock_is_named_with_the_cure(start, logs, timings):
    async def hog(message, session):
        await session.execute(bank.ADD, {"user": 1})
        await world.until(lambda: "hog has held" in logs.text)

    world = await start(bank.router, router_for(hog))
    timings.lock_patience = 0.05  # a migration can take longer than this
    await world.bob.send("/test")
    assert "test_waiting.hog has held SQLite's write lock" in logs.text
    assert "session.commit()" in logs.text and "database away" not in logs.text


@pytest.mark.parametrize("seconds", [0, 3600])
async def test_a_wait_lets_nobody_past_a_locked_row(start, telegram, database_url, quick, seconds):
    async def buy(message, session):
        if await session.scalar(select(tables.bans).with_for_update()):
            await message.answer("yours")
            await session.execute(delete(tables.bans))

    world = await start(router_for(buy), database_url=database_url)
    await rows(world, "INSERT INTO bans VALUES (5)")
    telegram.fail("sendMessage", flood_wait(seconds), times=1)
    answer = await world.deliver(world.bob.message("/test"), world.alisa.message("/test"))
    assert answer.texts == ["yours"]


async def test_a_stream_that_has_ended_keeps_no_lock_through_a_wait(start, telegram):
    async def handler(message, session):
        assert [each async for each in await session.stream_scalars(select(1))] == [1]
        await session.execute(bank.ADD, {"user": 1})
        await message.answer("waiting")

    world = await start(bank.router, router_for(handler))
    telegram.fail("sendMessage", flood_wait(3600), times=1)
    telegram.push(text_update(1, "/test"))
    await world.until(lambda: telegram.made("sendMessage"))
    assert await world.bob.send("/add") and world.ended() == 1
