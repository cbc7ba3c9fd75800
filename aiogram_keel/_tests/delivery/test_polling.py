import asyncio
import gc
import re

import pytest

from aiogram_keel import SetupError
from aiogram_keel._delivery import lanes
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel.testing import Refusal
from tests.helpers import delivered, echo, health_becomes, http, router_for, rows, text_update
from tests.servers import free_port


def gated(gate, running):
    """Holds `/test slow…` until the gate opens."""

    async def handler(message, command):
        running.append(command.args)
        if command.args.startswith("slow"):
            await gate.wait()
        await message.answer(command.args)

    return router_for(handler, in_order=True)


async def test_a_slow_chat_holds_up_no_other_and_keeps_its_order(start, telegram):
    gate = asyncio.Event()
    world = await start(gated(gate, []), rate_limit="off")
    slow = [f"slow {number}" for number in range(300)]
    for text in slow:
        telegram.push(text_update(1, f"/test {text}"))
    assert (await world.bob.send("/test quick")).text == "quick"
    gate.set()
    await world.until(lambda: world.ended() == 301)
    assert delivered(telegram) == ["quick", *slow]


def all_lanes():
    return [each for each in gc.get_objects() if isinstance(each, lanes.Lanes)]


async def test_a_long_backlog_waits_on_disk_while_other_chats_are_served(start, telegram):
    gate, of_earlier_tests = asyncio.Event(), {id(each): each for each in all_lanes()}
    world = await start(gated(gate, []), rate_limit="off", metrics_port=str(port := free_port()))
    for number in range(12_000):
        telegram.push(text_update(1, f"/test slow {number} {'x' * 1000}", number))
    await world.until(lambda: not telegram.queue)
    assert (await world.bob.send("/test quick")).text == "quick"
    (held,) = [each for each in all_lanes() if id(each) not in of_earlier_tests and each.waiting]
    assert sum(bool(entry.payload) for entry in held.lanes["1"].others) <= lanes.IN_MEMORY_A_LANE
    metrics = (await http("GET", f"http://127.0.0.1:{port}/metrics"))[1]
    assert "bot_updates_waiting 12000.0" in metrics
    assert float(re.search(r"\nbot_oldest_update_age_seconds (\S+)", metrics)[1]) > 0
    gate.set()
    await world.until(lambda: len(delivered(telegram)) > 100)
    assert [int(text.split()[1]) for text in delivered(telegram)[1:100]] == list(range(99))


async def test_a_full_inbox_says_so_and_fetches_no_more(start, telegram, timings, logs):
    timings.max_waiting = 200
    for chat in range(1, 501):
        telegram.push(text_update(chat, f"/test slow {chat}"))
    gate, port = asyncio.Event(), free_port()
    world = await start(gated(gate, []), port=str(port))
    await health_becomes(port, 503, "inbox full: 200 updates wait")
    await world.until(lambda: "inbox full" in logs.text)
    assert await rows(world, "SELECT count(payload) FROM updates") == [(200,)]
    gate.set()
    await world.until(lambda: world.ended() == 500)
    assert len(set(delivered(telegram))) == 500
    await health_becomes(port, 200)


async def test_a_finished_update_leaves_no_text_behind(start, tmp_path):
    world = await start()
    await world.bob.send("private words")
    await world.stop()
    assert not [path for path in tmp_path.iterdir() if b"private words" in path.read_bytes()]


async def test_what_was_finished_but_never_confirmed_is_not_repeated(start, telegram, database_url):
    update = telegram.push(text_update(1, "/test once"))
    world = await start(echo(), database_url=database_url)
    await world.until(lambda: world.ended() == 1 and not telegram.queue)
    await world.stop()
    telegram.queue.pending.append(update)
    telegram.push(text_update(1, "/test next"))
    world = await start(echo(), database_url=database_url)
    await world.until(lambda: "next" in delivered(telegram))
    assert delivered(telegram) == ["once", "next"]


@pytest.mark.parametrize("next_id", [5, 1000])
async def test_ids_that_start_again_are_served(start, telegram, next_id):
    world = await start(echo())
    await world.alisa.send("/test before")
    await world.stop()
    world = await start(echo())
    telegram.queue.next_id = next_id
    assert (await world.alisa.send("/test after")).text == "after"


async def test_ids_that_go_down_while_it_runs_are_served(start, telegram):
    world = await start(echo())
    await world.alisa.send("/test")
    telegram.queue.next_id = 5
    assert (await world.alisa.send("/test lower")).text == "lower"


async def test_a_webhook_that_was_left_is_removed_aloud(start, telegram, logs):
    await telegram.queue.set_webhook({"url": f"http://127.0.0.1:{free_port()}/old"})
    telegram.push(text_update(1, "/test kept"))
    world = await start(echo())
    await world.until(lambda: delivered(telegram) == ["kept"])
    assert "Removed the webhook" in logs.text


async def test_a_rival_poller_turns_health_to_503(start, telegram, quick, timings, tmp_path):
    timings.unhealthy_after = 0.2
    port = free_port()
    world = await start(echo(), port=str(port))
    await health_becomes(port, 200)
    rival = await start(echo(), database_url=f"sqlite:///{tmp_path}/rival.db")
    await health_becomes(port, 503, "another instance is running")
    await rival.stop()
    await world.alisa.send("/test")
    await health_becomes(port, 200)


async def test_lasting_failures_turn_health_to_503_until_they_end(start, telegram, quick, timings):
    timings.unhealthy_after = 0.2
    port = free_port()
    telegram.fail("getUpdates", Refusal(502, "Bad Gateway"))
    await start(port=str(port), wait=False)
    await health_becomes(port, 503, "getUpdates keeps failing")
    telegram.faults.clear()
    await health_becomes(port, 200)


async def test_a_flood_wait_on_polling_is_honoured(start, telegram):
    telegram.fail("getUpdates", flood_wait(2), times=1)
    world = await start(echo())
    await world.alisa.send("/test")
    refused, next_poll = telegram.made("getUpdates")[:2]
    assert next_poll.at - refused.at > 1.9


async def test_a_revoked_token_ends_polling(start, telegram):
    world = await start()
    telegram.token = "42:new"
    telegram.queue.end_poll()
    with pytest.raises(SetupError, match="BOT_TOKEN"):
        await asyncio.wait_for(world.task, 30)
