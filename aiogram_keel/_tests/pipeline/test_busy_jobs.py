"""Jobs that are slow, many or refused."""

import asyncio

import pytest
from aiogram import Router

from aiogram_keel.testing import Refusal
from tests.helpers import delivered, introduce, kept, retry, router_for, rows
from tests.servers import until

gate = {"is_open": False}


@pytest.fixture(autouse=True)
def closed_gate(telegram):
    introduce(telegram, *range(1, 91))
    gate["is_open"] = False


def at_start(hook):
    (router := Router()).startup.register(hook)
    return router


async def say(bot, chat=777):
    await bot.send_message(chat, "job")


async def say_paid(bot, chat):
    await bot.send_message(chat, "job", allow_paid_broadcast=True)


async def digest(bot):
    await bot.send_message(777, "begun")
    await until(lambda: gate["is_open"])
    await bot.send_message(777, "ended")


async def tell_admins(bot):
    for admin in (1, 2, 3):
        await bot.send_message(admin, "news")


async def sweep(bot):
    assert gate["is_open"]
    await bot.send_message(777, "swept")


async def test_a_cron_job_never_runs_beside_itself(start, telegram, database_url):
    async def plan(jobs):
        jobs.cron("0 * * * *", digest)

    shared = {"database_url": database_url, "webhook_url": "http://127.0.0.1/hook"}
    worlds = [await start(at_start(plan), mode="webhook", **shared) for _ in range(2)]
    for hour in range(4):
        for world in worlds:
            world.clock.advance(hours=1)
        await world.services.jobs.later(0, say)  # so the scheduler has looked since
        await until(lambda: delivered(telegram).count("job") > hour)  # noqa: B023
    gate["is_open"] = True
    await until(lambda: delivered(telegram).count("ended") == 2)
    await world.clock.advance(minutes=10)
    assert [text for text in delivered(telegram) if text != "job"] == ["begun", "ended"] * 2


async def test_two_expressions_of_one_function_do_not_overlap(start, telegram):
    async def plan(jobs):
        jobs.cron("0 * * * *", digest)
        jobs.cron("0 13 * * *", digest)

    world, gate["is_open"] = await start(at_start(plan)), True
    assert (await world.clock.advance(minutes=61)).texts == ["begun", "ended"] * 2


async def test_a_rolling_deploy_skips_no_round(start, telegram):
    async def plan(jobs):
        jobs.every(3600, say)

    old = await start(at_start(plan))
    await until(lambda: delivered(telegram) == ["job"])
    new = await start(at_start(plan), wait=False)
    await until(lambda: new.services.jobs.schedule.rounds)
    (turn,) = new.services.jobs.schedule.rounds.values()
    for _ in range(2):  # it begins a second look, so its first has ended
        turn.wake.set()
        await until(lambda: not turn.wake.is_set())
    assert delivered(telegram) == ["job"]
    await old.stop()
    await until(lambda: delivered(telegram) == ["job"] * 2)


async def test_a_round_that_fails_is_kept_once_and_can_be_retried(start, telegram):
    async def plan(jobs):
        jobs.every(3600, sweep)

    world = await start(at_start(plan))
    await world.until(lambda: world.services.failures.kept.count)
    (first,) = await kept(world)
    await world.restart()
    async with asyncio.timeout(60):
        while (await kept(world))[0].at == first.at:  # until it has failed again
            await asyncio.sleep(0.02)
    assert [record.name for record in await kept(world)] == [f"{__name__}.sweep"]
    gate["is_open"] = True
    await retry(world)
    assert (delivered(telegram), await kept(world)) == (["swept"], [])


async def test_a_refusal_is_final(start, telegram):
    world = await start()
    telegram.fail("sendMessage", Refusal(403, "Forbidden: bot was blocked by the user"), chat_id=3)
    await world.services.jobs.later(60, tell_admins)
    assert (await world.clock.advance(days=1)).values("sendMessage", "chat_id") == [1, 2]


async def test_jobs_leave_room_for_a_reply_and_a_paid_one(start, telegram):
    async def plan(message, jobs):
        for chat in range(1, 91):
            await jobs.later(0, say, chat=chat)
        await jobs.later(0, say_paid, chat=777)

    telegram.flood_limits = True
    world = await start(router_for(plan))
    await world.alisa.send("/test")
    await until(lambda: delivered(telegram))
    await world.bob.send("/start")
    await until(lambda: len(delivered(telegram)) == 92)
    calls = telegram.made("sendMessage")
    assert calls[-1].params["chat_id"] != 777
    assert sum(bool(call.refusal) for call in calls) < 10


@pytest.mark.slow
async def test_one_handler_plans_40000_jobs(start, database_url):
    async def plan(message, jobs):
        for chat in range(40_000):
            await jobs.later(3600, say, key=chat, chat=chat)

    world = await start(router_for(plan), database_url=database_url)
    await world.bob.send("/test")
    assert await rows(world, "SELECT count(*) FROM bot_jobs") == [(40_000,)]
