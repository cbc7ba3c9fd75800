"""A chat's updates run in order, until one is slow."""

import asyncio
import time

import pytest
from aiogram import F, Router
from aiogram.filters import Command

from aiogram_keel._delivery.running.run import Run, current_run
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._tests.delivery import bank
from aiogram_keel.testing import GROUP
from examples import form
from tests.helpers import delivered, echo, released, router_for, rows, text_update
from tests.servers import until


@pytest.fixture(autouse=True)
def soon(timings):
    timings.slow = 0.3
    timings.query_patience = 0.1


async def well_past_slow():
    run = current_run()
    await until(lambda: run.own_time > 2 * run.timings.slow)


@pytest.mark.parametrize("why", ["its flag", "a released bot.py"])
async def test_an_in_order_handler_keeps_its_chat_waiting(start, create, telegram, mode, why):
    async def handler(message):
        await well_past_slow()
        await message.answer("slow")

    if why == "its flag":
        world = await start(bank.router, router_for(handler, in_order=True), mode=mode)
    else:
        world = await start(bank.router, router_for(handler), mode=mode, create=released(create))
    answer = await world.deliver(world.bob.message("/test"), world.bob.message("/say next"))
    assert answer.texts == ["slow", "next"]


async def test_the_flag_keeps_a_double_press_from_running_twice_at_once(start, mode):
    router, seen = Router(), []

    @router.callback_query(flags={"in_order": True})
    async def buy(callback):
        seen.append("begun")
        await well_past_slow()
        seen.append("ended")

    world = await start(router, mode=mode)
    await world.deliver(world.bob.button("buy"), world.bob.button("buy"))
    assert seen == ["begun", "ended"] * 2


@pytest.mark.parametrize("delay", ["a flood wait", "the write lock", "a blocked event loop"])
async def test_waiting_for_others_makes_no_handler_slow(start, telegram, mode, delay):
    router, has_the_lock, wants_it = Router(), asyncio.Event(), asyncio.Event()
    blocks, was_blocked = delay == "a blocked event loop", asyncio.Event()

    @router.message(Command("hog"))
    async def hog(message, session):
        await session.execute(bank.ADD, {"user": 2})
        has_the_lock.set()
        await wants_it.wait()
        await asyncio.sleep(0.7 if delay == "the write lock" else 0.01)
        if blocks:
            time.sleep(0.7)
            await asyncio.sleep(0.01)  # after the look at each run, which is overdue
            was_blocked.set()

    @router.message(Command("first"))
    async def first(message, session):
        await has_the_lock.wait()
        wants_it.set()
        if blocks:  # it is at its own work meanwhile
            await was_blocked.wait()
        await session.execute(bank.ADD, {"user": 1})
        await message.answer("first")

    world = await start(bank.router, router, mode=mode)
    telegram.fail("sendMessage", flood_wait(1), times=int(delay == "a flood wait"))
    texts = [(2, "/hog"), (1, "/first"), (1, "/say second")]
    assert (await world.deliver(*(text_update(*each) for each in texts))).texts == [
        "first",
        "second",
    ]


async def test_quick_handlers_keep_their_order_in_a_burst(start, telegram, mode):
    router = Router()

    @router.message(F.text.as_("words"))
    async def answer(message, words):
        await asyncio.sleep(0.002 * (int(words) % 3))
        await message.answer(words)

    world = await start(router, mode=mode, rate_limit="off")
    await world.deliver(*(text_update(1 + number % 200, str(number)) for number in range(1000)))
    numbers = list(map(int, delivered(telegram)))
    assert sorted(numbers, key=lambda n: n % 200) == sorted(range(1000), key=lambda n: n % 200)


async def test_three_answers_at_once_fill_three_steps(start, mode, database_url):
    world = await start(form.router, mode=mode, database_url=database_url)
    answer = await world.deliver(*map(world.bob.message, ["/form", "Bob", "41", "Oslo"]))
    assert answer.texts[-1] == "Thanks! Bob, 41, from Oslo."


@pytest.mark.parametrize("fsm", ["postgres", "redis"])
async def test_another_replica_sees_a_slow_handlers_state_and_takes_it_up_after_a_stop(
    start, telegram, postgres, redis, quick, fsm
):
    def thinking():
        async def think(message, state, raw_state):
            await message.answer(f"began in {raw_state}")
            await state.set_state("thinking")
            while await state.get_state() == "thinking":
                await asyncio.sleep(0.02)
            await message.answer("stopped")

        async def stop(message, state):
            await state.clear()

        router = router_for(think)
        router.message.register(stop, Command("stop"), F.text, is_thinking)
        return router

    async def is_thinking(_message, raw_state):
        return raw_state == "thinking"

    shared = {"database_url": postgres.create_database(), "webhook_url": "http://127.0.0.1/hook"}
    shared |= {"stop_timeout": "0"} | ({"redis_url": redis.url} if fsm == "redis" else {})
    pair = [await start(thinking(), echo(), mode="webhook", **shared) for _ in range(2)]

    async def send_to(world, words):
        telegram.queue.backends.clear()
        telegram.queue.backends.append(f"http://127.0.0.1:{world.settings.port}/hook")
        telegram.push(text_update(1, words))
        await until(lambda: not telegram.queue)

    await send_to(pair[0], "/test")
    await send_to(pair[1], "/stop")
    await until(lambda: "stopped" in delivered(telegram))
    await send_to(pair[0], "/test")
    await pair[0].stop()
    await until(lambda: len(delivered(telegram)) == 4)
    assert delivered(telegram) == ["began in None", "stopped", "began in None", "began in None"]
    assert await rows(pair[1], "SELECT count(payload) FROM updates") == [(1,)]


async def test_a_loop_over_other_chats_can_be_stopped(start, telegram, mode):
    async def broadcast(message, bot):
        while "stop" not in delivered(telegram):
            await bot.send_message(111, "news")

    world = await start(bank.router, router_for(broadcast), mode=mode)
    telegram.latency = lambda call: 0.02
    await world.deliver(world.bob.message("/test"), world.bob.message("/say stop"))
    assert world.ended("done") == 2


class NeverSlow(Run):
    is_slow = False


@pytest.mark.parametrize("apart", ["people", "topics"])
async def test_the_waits_behind_slow_handlers_do_not_add_up(start, telegram, mode, apart):
    async def linger(message, command):
        begun.append(command.args)
        if len(begun) > 1:  # only the first ever turns slow
            current_run().__class__ = NeverSlow
        await world.until(lambda: len(begun) == 8)

    begun, world = [], await start(router_for(linger), mode=mode, rate_limit="off")
    updates = [text_update(1 + n * (apart == "people"), f"/test {n}") for n in range(8)]
    for number, update in enumerate(updates):
        update["message"]["chat"] = GROUP
        if apart == "topics":
            update["message"] |= {"is_topic_message": True, "message_thread_id": 10 + number}
    await world.deliver(*updates)
    assert (world.ended("done"), begun[:2]) == (8, ["0", "1"])


async def test_quick_handlers_behind_a_slow_one_keep_their_order(start, telegram, mode):
    async def linger(message):
        await world.until(lambda: len(delivered(telegram)) == 12)

    world = await start(bank.router, router_for(linger), mode=mode)
    telegram.latency = lambda call: 0.03 * (int(call.params.get("text", 0)) % 3)
    updates = [text_update(1, "/test"), *(text_update(2 + n, f"/say {n}") for n in range(12))]
    for update in updates:
        update["message"]["chat"] = GROUP
    assert (await world.deliver(*updates)).texts == [str(n) for n in range(12)]
