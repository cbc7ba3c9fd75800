"""jobs.cron and jobs.later."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest
from aiogram import Router
from sqlalchemy import insert

from aiogram_keel import SetupError
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel._storage.queues.schedule import Schedule
from storage.tables import bans
from tests.helpers import delivered, router_for, rows
from tests.servers import until


async def say(bot, words="job"):
    await bot.send_message(777, words)


async def tell_time(bot, clock):
    await bot.send_message(777, f"{clock.now():%d %H:%M%z}")


async def store(bot, session, then):
    await session.execute(insert(bans).values(sender_id=5))
    if "commit" in then:
        await session.commit()
    await bot.send_message(777, "stored")
    if "hang" in then:
        await asyncio.Event().wait()
    raise ValueError


def on_cron(expression, job=tell_time):
    async def schedule(jobs):
        jobs.cron(expression, job)

    router = Router()
    router.startup.register(schedule)
    return router


def asking(*args, **kwargs):
    async def handler(message, jobs):
        await jobs.later(*args, **kwargs)

    return router_for(handler)


async def test_jobs_run_in_order_and_a_key_replaces_or_cancels(start, mode, database_url):
    async def handler(message, jobs, clock):
        await jobs.later(timedelta(minutes=3), say, words="third")
        await jobs.later(clock.now() + timedelta(minutes=2), say, words="second\0")
        for words in ("replaced", "first"):
            await jobs.later(60, say, key=1, words=words)
        await jobs.later(60, say, key="gone", words="cancelled")
        await jobs.cancel("gone")

    world = await start(router_for(handler), mode=mode, database_url=database_url)
    await world.bob.send("/test")
    await world.restart()
    assert (await world.clock.advance(hours=1)).texts == ["first", "second", "third"]
    assert world.report(list(world.outcomes)[-1])["verdict"].endswith("test_jobs.say ran.")


@pytest.mark.parametrize("undone_by", ["a failure", "a rollback", "a savepoint"])
async def test_a_job_is_stored_with_the_commit_or_not_at_all(start, undone_by):
    async def handler(message, jobs, session):
        with suppress(KeyError):
            async with session.begin_nested():
                await jobs.later(0, say)
                if undone_by == "a savepoint":
                    raise KeyError
        if undone_by == "a rollback":
            await session.rollback()
        assert undone_by != "a failure"

    world = await start(router_for(handler))
    await world.bob.send("/test")
    await world.clock.advance(hours=1)
    assert "job" not in delivered(world.telegram)


@pytest.mark.parametrize(
    ("when", "job", "arguments", "words"),
    [
        (datetime(2030, 1, 1), say, {}, "with a zone"),
        (float("nan"), say, {}, "`when` is"),
        (1, lambda: None, {}, "module-level"),
        (1, say, {"words": {1: "a"}}, "words is not JSON"),
        (1, say, {"words": datetime.min}, "words is not JSON"),
        (1, say, {"word": "a"}, "unexpected keyword"),
        (1, say, {"key": "x" * 201}, "200 characters"),
    ],
)
async def test_a_bad_call_raises_at_once(start, when, job, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        await (await start()).services.jobs.later(when, job, **arguments)


@pytest.mark.parametrize("expression", ["0 9 * *", "61 * * * *", "0 0 30 2 *"])
async def test_a_bad_expression_stops_the_start(start, expression):
    world = await start(on_cron(expression), wait=False)
    with pytest.raises(SetupError, match="cannot be used"):
        await world.task


async def test_times_missed_while_down_make_one_late_run(start):
    world = await start(on_cron("0 9 * * mon-fri"))
    await world.stop()
    world.clock.advance(days=3)
    await world.start()
    await world.clock.advance(days=4)
    assert [text[:8] for text in delivered(world.telegram)] == ["17 12:00", "18 09:00", "21 09:00"]


@pytest.mark.parametrize(
    ("day", "expected"),
    [
        ((3, 27), ["28 03:00+0200", "29 02:30+0200"]),
        ((10, 30), ["31 02:30+0200", "01 02:30+0100"]),
    ],
)
async def test_each_time_runs_once_across_daylight_saving(start, day, expected):
    world = await start(on_cron("30 2 * * *"), timezone="Europe/Berlin")
    world.clock.move_to(datetime(2027, *day, 12, tzinfo=UTC))
    await world.clock.advance(seconds=1)  # the one late run for the months between
    world.telegram.calls.clear()
    await world.clock.advance(hours=13, minutes=10)  # in autumn, this is in the repeated hour
    await world.restart()
    await world.clock.advance(hours=35)
    assert delivered(world.telegram) == expected


async def test_replicas_run_each_due_time_once(start, telegram, postgres):
    shared = {"database_url": postgres.create_database(), "webhook_url": "http://127.0.0.1/hook"}
    worlds = [await start(on_cron("0 13 * * *", say), mode="webhook", **shared) for _ in range(3)]
    for number in range(30):
        await worlds[0].services.jobs.later(3600, say, words=str(number))
    for world in worlds:
        world.clock.advance(hours=2)
    await until(lambda: len(delivered(telegram)) >= 31)
    for world in worlds:
        await world.stop()
    assert sorted(delivered(telegram)) == sorted([*map(str, range(30)), "job"])


@pytest.mark.parametrize(("then", "runs", "kept"), [("fail", 5, []), ("commit", 1, [(5,)])])
async def test_a_job_that_fails_is_tried_again_unless_it_left_a_mark(start, logs, then, runs, kept):
    world = await start(asking(60, store, then=then))
    await world.bob.send("/test")
    assert (await world.clock.advance(days=1)).texts == ["stored"] * runs
    assert await rows(world, "SELECT * FROM bans") == kept
    assert (
        world.services.metrics.registry.get_sample_value("bot_jobs_total", {"outcome": "failed"})
        == runs
    )
    assert logs.text.count("ValueError") >= runs


async def test_a_slow_job_holds_up_no_other_and_is_interrupted_by_a_stop(start, mode, logs):
    world = await start(asking(0, store, then="commit and hang"), mode=mode, stop_timeout="0")
    await world.bob.send("/test")
    await world.bob.wait_for("stored")
    await world.services.jobs.later(0, say)
    await world.bob.wait_for("job")
    await world.restart()
    await world.until(lambda: "test_jobs.store interrupted" in logs.text)
    assert delivered(world.telegram).count("stored") == 1


async def test_a_job_that_was_waiting_at_a_stop_still_sends(start, telegram, mode):
    world = await start(asking(0, say), mode=mode)
    telegram.fail("sendMessage", flood_wait(3600), times=1)
    await world.bob.send("/test")
    await world.until(lambda: telegram.made("sendMessage"))
    await world.restart()
    await world.bob.wait_for("job")


async def test_a_job_whose_function_is_renamed_is_logged_and_kept(start, logs, monkeypatch):
    world = await start(asking(60, say))
    await world.bob.send("/test")
    with monkeypatch.context() as patch:
        patch.delitem(globals(), "say")
        assert not await world.clock.advance(hours=1)
        assert logs.text.count("test_jobs:say is kept") == 1
        anew = Schedule(world.services.database, world.clock, 42)
        assert await asyncio.gather(anew.earliest(), anew.earliest()) == [[], []]
        assert logs.text.count("test_jobs:say is kept") == 2, "Two readers at once log it once"
        await world.stop()
    await world.start()
    await world.bob.wait_for("job")


async def cancel_itself_and_fail(bot, jobs, database):
    async with database.transaction() as db:
        await db.session.connection()
        await jobs.cancel("100%")
    await bot.send_message(777, "ran")
    raise ValueError


async def test_a_job_that_is_cancelled_while_it_runs_is_not_tried_again(start, database_url):
    world = await start(database_url=database_url)
    await world.services.jobs.later(60, cancel_itself_and_fail, key="100%")
    assert (await world.clock.advance(days=1)).texts == ["ran"]


async def test_two_crons_that_cannot_be_told_apart_stop_the_start(start):
    routers = [on_cron("0 9 * * *", partial(say, words=words)) for words in "ab"]
    with pytest.raises(SetupError, match="two different jobs"):
        await (await start(*routers, wait=False)).task
