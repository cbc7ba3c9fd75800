"""FSM state is stored with the update that changed it."""

import asyncio
from datetime import date

import pytest

from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._tests.delivery import bank
from aiogram_keel.testing import Refusal
from examples import form
from tests.helpers import router_for


@pytest.fixture(params=["sqlite", "postgres", "redis"])
def kept_in(request):
    if request.param == "postgres":
        return {"database_url": request.getfixturevalue("postgres").create_database()}
    return {"redis_url": request.getfixturevalue("redis").url} if request.param == "redis" else {}


async def test_a_dialog_goes_on_through_a_restart_and_a_failed_send(start, mode, kept_in, quick):
    world = await start(form.router, mode=mode, **kept_in)
    await world.bob.send("/form")
    await world.restart()
    world.telegram.fail("sendMessage", Refusal(502, "Bad Gateway"), times=20)
    assert (await world.bob.send("42")).texts == ["How old are you?"]
    assert await world.bob.fsm().get_state() == "Form:age"
    assert await world.bob.fsm().get_data() == {"name": "42"}


async def test_a_run_that_fails_or_is_repeated_leaves_no_change(start, kept_in, quick):
    async def handler(message, command, state, session):
        await state.update_data(count=await state.get_value("count", 0) + 1)
        await session.execute(bank.ADD, {"user": 1})
        await message.answer(str(1 / int(command.args)))

    world = await start(bank.router, router_for(handler), **kept_in)
    await world.bob.send("/test 0")
    assert await world.bob.fsm().get_data() == {}
    world.telegram.fail("sendMessage", Refusal(502, "Bad Gateway"), times=3)
    await world.bob.send("/test 1")
    assert await world.bob.fsm().get_data() == {"count": 1}


async def test_data_that_is_not_json_works_in_memory_with_one_warning(start, kept_in, logs):
    data, seen = {"day": date(2026, 1, 2), "pair": (1, 2), "by_id": {5: "a"}, "name": "Ann"}, []

    async def handler(message, state):
        seen.append(await state.get_data())
        await state.update_data(data)

    world = await start(router_for(handler), **kept_in)
    for _ in range(3):
        await world.bob.send("/test")
    assert seen == [{}, data, data] and logs.text.count("not JSON") == 1
    await world.restart()
    assert await world.bob.fsm().get_value("name") == "Ann"


async def test_a_task_that_outlives_its_update_can_still_set_state(start):
    tasks = []

    async def handler(message, state):
        async def later():
            await world.until(world.ended)
            await state.set_state("late")

        tasks.append(asyncio.create_task(later()))

    world = await start(router_for(handler))
    await world.bob.send("/test")
    await tasks[0]
    assert await world.bob.fsm().get_state() == "late"


async def test_a_rollback_takes_back_a_change_in_place_beside_data_that_is_not_json(start, quick):
    async def handler(message, state, session):
        data = await state.get_data()
        data["cart"].append("apple")
        await state.update_data(data)
        await session.execute(bank.ADD, {"user": 1})
        await message.answer("added")

    world = await start(bank.router, router_for(handler))
    await world.bob.fsm().set_data({"cart": [], "day": date.min})
    world.telegram.fail("sendMessage", flood_wait(0), times=2)
    await world.bob.send("/test")
    assert await world.bob.fsm().get_data() == {"cart": ["apple"], "day": date.min}


async def test_an_answer_that_outlasts_a_restart_puts_back_no_old_state(start, telegram, kept_in):
    async def handler(message, state):
        await state.set_state("asking")
        return message.answer("Well?")

    world = await start(router_for(handler), **kept_in)
    telegram.fail("sendMessage", flood_wait(60), times=1)
    telegram.push(world.bob.message("/test"))
    await world.until(lambda: telegram.made("sendMessage"))
    await world.bob.fsm().set_state("cancelled")  # as a press would
    await world.restart()
    await world.bob.wait_for("Well?")
    assert await world.bob.fsm().get_state() == "cancelled"


async def test_a_cancel_button_reaches_a_handler_that_is_still_working(start, mode, kept_in):
    async def work(message, state):
        await state.set_state("busy")
        await state.update_data(job=1)
        await message.answer("working")
        while await state.get_state() == "busy":
            await asyncio.sleep(0.01)
        await message.answer("stopped")

    async def cancel(callback, state):
        await callback.answer(await state.get_state())
        await state.clear()

    router = router_for(work)
    router.callback_query.register(cancel)
    world = await start(router, mode=mode, **kept_in)
    world.telegram.push(world.bob.message("/test"))
    await world.bob.wait_for("working")
    assert await world.bob.fsm().get_state() is None  # it is not stored yet
    assert (await world.bob.press("cancel")).notice == "busy"
    await world.until(lambda: world.ended("done") == 2)
    assert (await world.bob.fsm().get_state(), await world.bob.fsm().get_data()) == (None, {})


async def test_a_task_that_clears_the_state_during_the_commit_has_the_last_word(start, kept_in):
    async def handler(message, state):
        await state.set_state("busy")
        tasks.append(asyncio.create_task(state.clear()))

    tasks, world = [], await start(router_for(handler), **kept_in)
    await world.bob.send("/test")
    await tasks[0]
    assert await world.bob.fsm().get_state() is None
