import asyncio

import pytest

from aiogram_keel._answers._sending import quiet_until
from aiogram_keel._playground.simulator import flood_wait
from examples.assistant import router
from tests.helpers import rows


@pytest.fixture
def model(monkeypatch, timings):
    async def think(question):
        if not question[:1].isdigit() and question != "endless":
            for word in question.split()[1:]:
                await asyncio.sleep(0.05)
                yield f"{word[:5]} "
            return
        yield "**Well**"
        while question == "endless":
            await asyncio.sleep(0.02)
            yield "."
        yield f", {1 / int(question):g}"

    monkeypatch.setattr(f"{router.name}.think", think)
    timings.slow = 0.1
    quiet_until.clear()


async def test_an_answer_costs_one_credit_even_after_a_flood_wait(start, model, quick):
    world = await start(router)
    world.telegram.fail("sendMessage", flood_wait(0), times=2)
    answers = [(await world.bob.send("1")).text for _ in range(4)]
    assert answers == [*["Well, 1"] * 3, "You have no credits left."]


@pytest.mark.parametrize("by_button", [False, True])
async def test_stop_ends_the_answer_and_keeps_what_was_shown(start, mode, model, by_button):
    world = await start(router, mode=mode)
    world.telegram.push(world.bob.message("endless"))
    await world.until(lambda: world.bob.sees().draft)
    await (world.bob.stop_draft() if by_button else world.bob.send("/stop"))
    await world.bob.wait_for("(stopped)")
    assert await world.bob.wait_for("Well")
    assert await rows(world, "SELECT credits FROM accounts") == [(2,)]


async def test_a_failure_gives_the_credit_back(start, model):
    world = await start(router)
    with world.expect_error(ZeroDivisionError):
        await world.bob.send("0")
    assert await rows(world, "SELECT credits FROM accounts") == [(3,)]
    assert await world.bob.fsm().get_state() is None


async def test_a_restart_in_mid_answer_gives_the_credit_back(start, model):
    world = await start(router, stop_timeout="0")
    world.telegram.push(world.bob.message("endless"))
    await world.until(lambda: world.bob.sees().draft)
    await world.restart()
    await world.bob.wait_for("restarted")
    assert await rows(world, "SELECT credits FROM accounts") == [(3,)]


async def test_no_answer_costs_nothing(start, model):
    world = await start(router)
    assert "free" in (await world.bob.send("nothing")).text
    assert await rows(world, "SELECT credits FROM accounts") == [(3,)]


async def test_a_long_paste_is_one_question(start, mode, model):
    world = await start(router, mode=mode)
    answer = await world.deliver(*map(world.bob.message, ["say " + "a" * 4092, "aa rest"]))
    assert answer.texts == ["aaaaa rest"]
    assert await rows(world, "SELECT credits FROM accounts") == [(2,)]


async def test_two_topics_get_two_whole_answers(start, model):
    world = await start(router)
    topics = [await world.bob.create_topic(name, world.bob.chat) for name in "ab"]
    await world.deliver(*(world.bob.message("say" + " word" * 10, topic) for topic in topics))
    assert [world.bob.sees(topic).last.text for topic in topics] == [" ".join(["word"] * 10)] * 2
