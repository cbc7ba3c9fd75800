import asyncio

import pytest

from examples.assistant import router
from playground.simulator import flood_wait
from tests.helpers import rows


@pytest.fixture
def model(monkeypatch):
    async def think(question):
        yield "**Well**"
        while question == "endless":
            await asyncio.sleep(0.02)
            yield "."
        yield f", {1 / int(question):g}"

    monkeypatch.setattr(f"{router.name}.think", think)
    monkeypatch.setattr("transport._run.SLOW", 0.1)


async def test_an_answer_costs_one_credit_even_after_a_flood_wait(start, model, quick):
    world = await start(router)
    world.telegram.fail("sendMessage", flood_wait(0), times=2)
    answers = [(await world.bob.send("1")).text for _ in range(4)]
    assert answers == [*["Well, 1"] * 3, "You have no credits left."]


async def test_stop_ends_the_answer_and_keeps_what_was_shown(start, mode, model):
    world = await start(router, mode=mode)
    world.telegram.push(world.bob.message("endless"))
    await world.until(lambda: world.bob.sees().draft)
    await world.bob.send("/stop")
    assert (await world.bob.wait_for("(stopped)")).text.startswith("Well.")


async def test_a_failure_gives_the_credit_back(start, model):
    world = await start(router)
    with world.expect_error(ZeroDivisionError):
        await world.bob.send("0")
    assert await rows(world, "SELECT credits FROM accounts") == [(3,)]
    assert await world.bob.fsm().get_state() is None


async def test_a_restart_in_mid_answer_debits_once(start, model):
    world = await start(router, stop_timeout="0")
    world.telegram.push(world.bob.message("endless"))
    await world.until(lambda: world.bob.sees().draft)
    await world.restart()
    await world.bob.wait_for("restarted")
    assert await rows(world, "SELECT credits FROM accounts") == [(2,)]
