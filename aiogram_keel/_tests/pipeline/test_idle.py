"""`jobs.if_idle`."""

import asyncio
from datetime import date

import pytest
from aiogram import F, Router

from tests.helpers import delivered, kept, retry, router_for, rows
from tests.servers import until

bugs = []


async def give_up(bot, state, words="gave up"):
    if bugs:
        raise bugs[0]
    await state.clear()
    await bot.send_message(state.key.chat_id, words)


def dialog(before_answer=None):
    async def ask(message, command, state, jobs):
        await jobs.if_idle(state, 60, give_up, words=command.args or "gave up")
        await state.set_state("asked")  # after the call, and it still counts
        await state.update_data(day=date(2026, 1, 2), n=1)

    router = router_for(ask)

    @router.message(F.text == "answer")
    async def take(message, state, raw_state):
        if before_answer:
            await before_answer()
        await state.update_data(n=2)
        await message.answer(f"taken in {raw_state}")

    return router


async def test_it_runs_once_after_a_restart_and_a_second_call_replaces_the_first(
    start, mode, database_url
):
    world = await start(dialog(), mode=mode, database_url=database_url)
    await world.bob.send("/test first")
    await world.clock.advance(seconds=30)
    await world.bob.send("/test second")
    await world.alisa.send("/test hers")
    await world.restart()
    assert not await world.clock.advance(seconds=45)
    assert sorted((await world.clock.advance(hours=1)).texts) == ["hers", "second"]
    assert await world.bob.fsm().get_state() is None


async def test_it_does_not_run_once_only_the_data_has_changed(start):
    world = await start(dialog())
    await world.bob.send("/test")
    await world.bob.send("answer")
    assert not await world.clock.advance(hours=1)
    assert (await rows(world, "SELECT * FROM bot_jobs"), await kept(world)) == ([], [])


async def test_a_slow_answer_is_not_raced(start, telegram, timings, mode, logs):
    logs.set_level("DEBUG", "transport.updates")
    timings.slow = 0.05
    world = await start(dialog(lambda: until(lambda: "has just written" in logs.text)), mode=mode)
    await world.bob.send("/test")
    answering = asyncio.create_task(world.bob.send("answer"))
    await until(lambda: not telegram.queue and telegram.queue.next_id == 1002)
    world.clock.advance(seconds=61)
    await answering
    await world.clock.advance(hours=1)
    assert delivered(telegram) == ["taken in asked"]


async def test_an_answer_that_came_while_the_bot_was_down_wins(start, telegram, mode):
    world = await start(dialog(), mode=mode)
    await world.bob.send("/test")
    await world.stop()
    telegram.push(world.bob.message("answer"))
    telegram.latency = lambda call: 0.5 * (call.method == "getUpdates")
    world.clock.advance(hours=1)
    await world.restart()
    await world.until(lambda: delivered(telegram))
    await world.clock.advance(hours=1)
    assert delivered(telegram) == ["taken in asked"]


async def test_a_handler_that_fails_plans_nothing(start):
    async def ask(message, state, jobs):
        await jobs.if_idle(state, 60, give_up)
        raise ValueError

    world = await start(router_for(ask))
    await world.bob.send("/test")
    assert not await world.clock.advance(hours=1)


@pytest.mark.parametrize("has_answered", [False, True])
async def test_one_that_was_kept_is_retried_only_if_still_idle(start, telegram, has_answered):
    world, bugs[:] = await start(dialog(), Router()), [ValueError()]
    await world.bob.send("/test")
    await world.clock.advance(hours=1)
    bugs.clear()
    if has_answered:
        await world.bob.send("answer")
    await retry(world)
    assert ("gave up" in delivered(telegram), len(await kept(world))) == (
        not has_answered,
        has_answered,
    )


def on(kind, handler, *filters, **flags):
    (router := Router()).observers[kind].register(handler, *filters, flags=flags)
    return router


async def test_an_answer_that_overtakes_the_asking_handler_counts(start, telegram, timings):
    timings.slow, answered = 0.05, asyncio.Event()

    async def ask(message, state, jobs):
        await state.set_state("asked")
        await jobs.if_idle(state, 60, give_up)
        await message.answer("Well?")
        await answered.wait()

    async def take(message, state):
        await state.set_state("paid")

    world = await start(router_for(ask), on("message", take, F.text == "answer"))
    telegram.push(world.bob.message("/test"))
    await world.bob.wait_for("Well?")
    await world.bob.send("answer")
    answered.set()
    await world.until(lambda: world.ended() == 2)
    before = await world.bob.fsm().get_state()
    assert (before, (await world.clock.advance(hours=1)).texts) == ("paid", [])


@pytest.mark.parametrize("values", [(date(2026, 1, 1), date(2026, 1, 2)), ({1}, {1, 2})])
async def test_an_answer_that_changes_only_a_date_or_a_set_counts(start, values):
    async def ask(message, state, jobs):
        await state.set_state("asked")
        await state.update_data(chosen=values[0])
        await jobs.if_idle(state, 60, give_up)

    async def take(message, state):
        await state.update_data(chosen=values[1])

    world = await start(router_for(ask), on("message", take, F.text == "answer"))
    await world.bob.send("/test")
    await world.bob.send("answer")
    assert await world.bob.fsm().get_value("chosen") == values[1]
    assert (await world.clock.advance(hours=1)).texts == []
