import asyncio
from datetime import timedelta

import pytest
from aiogram import Router
from aiogram.fsm.storage.base import StorageKey
from sqlalchemy import event, insert, select

from aiogram_keel._settings.values import Rate
from aiogram_keel._storage.fsm.changes import ExpiringStorage
from aiogram_keel.testing import GROUP, MONDAY, Person, Refusal
from storage import tables
from tests.helpers import echo, http, router_for, rows, tr
from tests.servers import free_port


async def test_over_the_limit_one_notice_a_window_in_private(start, mode):
    world = await start(echo(), mode=mode, rate_limit="3/minute")
    for minutes in (0, 5):
        world.clock.move_to(MONDAY + timedelta(minutes=minutes))
        answer = await world.deliver(*(world.alisa.message("/test") for _ in range(8)))
        assert answer.texts == ["echo"] * 3 + [tr("slow-down")]
    assert (await world.bob.send("/test")).text == "echo"


async def test_over_the_limit_groups_get_silence_and_buttons_an_answer(start, mode):
    world = await start(echo(), mode=mode, rate_limit="1/minute")
    assert await world.alisa.send("/test", GROUP)
    assert not await world.alisa.send("/test", GROUP)
    for _ in range(2):
        answer = await world.alisa.press("any")
        assert answer.values("answerCallbackQuery", "text") == [tr("slow-down")]
    assert (await world.alisa.send("/test")).text == tr("slow-down")


async def test_a_backlog_is_limited_by_when_it_was_written(start):
    world = await start(echo(), rate_limit="2/minute")
    hour_ago = int(MONDAY.timestamp()) - 3600
    calm = [world.alisa.message("/test", date=hour_ago + 120 * number) for number in range(6)]
    assert (await world.deliver(*calm)).texts == ["echo"] * 6
    flood = [world.bob.message("/test", date=hour_ago) for _ in range(6)]
    assert (await world.deliver(*flood)).texts == ["echo", "echo", tr("slow-down")]


@pytest.mark.parametrize(("setting", "answers"), [("20/minute", 2), ("off", 30)])
async def test_off_lifts_the_handlers_limit_too(start, setting, answers):
    async def handler(message):
        await message.answer("ok")

    world = await start(router_for(handler, rate_limit="2/hour"), rate_limit=setting)
    answer = await world.deliver(*(world.alisa.message("/test", GROUP) for _ in range(30)))
    assert len(answer.texts) == answers


async def test_an_update_that_waits_is_not_limited(start, quick):
    world = await start(echo(), rate_limit="1/minute")
    world.telegram.fail("sendMessage", Refusal(500, "Oops"), times=14)
    assert (await world.alisa.send("/test")).texts == ["echo"]


@pytest.mark.slow
async def test_nothing_kept_for_a_user_grows_without_bound(start):
    world = await start(echo(), rate_limit="20/hour")
    await world.deliver(*(Person(world, n, "Ann").message("/test", GROUP) for n in range(1, 50)))
    limiter, storage = world.services.limiter, ExpiringStorage()
    assert [len(windows) for windows in limiter.windows.values()] == [49]
    assert await rows(world, "SELECT * FROM fsm") == []
    await world.stop()
    for number in range(100_001):
        await storage.set_data(StorageKey(42, number, number), {"not JSON": ()})
        await limiter.allows(f"sender {number}", Rate(3, 3600), number)
        await limiter.allows("one sender", Rate(3, 600), number)
    assert (len(storage._inexact), len(limiter.windows[3600])) == (100_000, 100_000)
    assert len(limiter.windows[600]["one sender"][1]) == 3


async def test_the_chat_action_shows_in_the_topic_while_the_handler_runs(start, mode):
    async def handler(message):
        await message.answer("done")

    world = await start(router_for(handler, long_operation="typing"), mode=mode)
    answer = await world.alisa.send("/test", GROUP, is_topic_message=True, message_thread_id=7)
    assert answer.calls[0].params == {
        "chat_id": GROUP["id"],
        "message_thread_id": 7,
        "action": "typing",
    }
    world.telegram.fail("sendChatAction", Refusal(500, "Oops"))
    assert (await world.alisa.send("/test")).text == "done"


async def test_the_chat_action_repeats_until_the_handler_ends_even_by_failing(start, telegram):
    async def handler(message):
        await world.until(lambda: len(telegram.made("sendChatAction")) == 2)
        raise RuntimeError

    world = await start(router_for(handler, long_operation="typing"))
    await world.alisa.send("/test")
    assert len(telegram.made("sendChatAction")) == 2
    assert not [task for task in asyncio.all_tasks() if "keep_showing" in repr(task)]


async def store_bans(db, ids):
    await db.execute(insert(tables.bans), [{"sender_id": number} for number in ids])


@pytest.mark.needs("errors")
async def test_a_failure_rolls_back_logs_and_apologises_once(start, mode, database_url, logs):
    async def handler(message, db):
        await store_bans(db, [1])
        db.defer(store_bans, 2)
        raise RuntimeError("a bug")

    world = await start(router_for(handler), mode=mode, database_url=database_url)
    assert (await world.alisa.send("/test")).texts == [tr("apology")]
    assert await rows(world, "SELECT * FROM bans") == []
    assert "Update 1000 failed" in logs.text and "RuntimeError: a bug" in logs.text
    assert (
        world.services.metrics.handler_totals()["tests.pipeline.test_middlewares.handler"][0] == 1
    )
    await world.until(lambda: not world.services.database.pools.connections.holders)


@pytest.mark.needs("errors")
async def test_an_apology_that_fails_or_waits_never_runs_the_handler_again(start, mode, quick):
    runs = []

    async def handler(message):
        runs.append(message)
        raise RuntimeError

    world = await start(router_for(handler), mode=mode)
    world.telegram.fail("sendMessage", Refusal(403, "Forbidden"), times=1)
    assert not await world.alisa.send("/test")
    world.telegram.fail("sendMessage", Refusal(500, "Oops"), times=20)
    assert (await world.alisa.send("/test")).texts == [tr("apology")]
    assert len(runs) == 2


async def test_a_handler_reads_its_own_writes_and_commits_deferred_ones_with_them(
    start, database_url
):
    async def handler(message, db):
        await store_bans(db, [1])
        db.defer(store_bans, 2)
        return message.answer(str((await db.execute(select(tables.bans))).scalar_one()))

    world = await start(router_for(handler), database_url=database_url)
    assert (await world.alisa.send("/test")).text == "1"
    assert sorted(await rows(world, "SELECT * FROM bans")) == [(1,), (2,)]


async def test_a_bad_row_in_a_shared_commit_fails_only_its_own_update(start, database_url):
    async def handler(message, db, sender):
        db.defer(store_bans, 2**70 if sender.id == 3 else -sender.id)

    world = await start(router_for(handler), database_url=database_url)
    await world.deliver(*(Person(world, n, "Ann").message("/test") for n in range(1, 6)))
    assert sorted(await rows(world, "SELECT * FROM bans")) == [(-5,), (-4,), (-2,), (-1,)]


async def test_an_update_that_needs_no_database_opens_no_connection(start):
    async def handler(message, db, session, state, command):
        await state.clear()
        if command.args:
            await db.execute(select(1))

    world = await start(router_for(handler))
    users = []
    pools = world.services.database.pools
    for engine in (pools.handlers, pools.own_writers):
        event.listen(engine.pool, "checkout", lambda *_: users.append(asyncio.current_task()))

    def by_updates():
        return [task for task in users if task and "Lanes.handle" in repr(task)]

    await world.alisa.send("/test")
    assert by_updates() == []
    await world.alisa.send("/test read")
    assert len(set(by_updates())) == 1


async def test_broken_metrics_cost_no_reply(start, mode):
    world = await start(echo(), mode=mode)
    world.services.metrics.handler_seconds = world.services.metrics.updates = None
    world.telegram.push(world.alisa.message("/test"))
    world.telegram.push(world.alisa.message("/test next"))
    await world.until(lambda: len(world.telegram.made("sendMessage")) == 2)
    assert [call.params["text"] for call in world.telegram.made("sendMessage")] == ["echo", "next"]


async def test_metrics_have_their_own_port_and_no_label_from_a_user(start):
    port = free_port()
    world = await start(echo(), mode="webhook", metrics_port=str(port))
    for text in ("/test", "/test secret", "/secret"):
        await world.alisa.send(text)
    status, body = await http("GET", f"http://127.0.0.1:{port}/metrics")
    assert status == 200 and "secret" not in body
    assert 'bot_handler_seconds_count{handler="tests.helpers.answer"} 2.0' in body
    assert 'bot_updates_total{outcome="done"} 3.0' in body
    assert (await http("GET", f"http://127.0.0.1:{world.settings.port}/metrics"))[0] == 404


async def test_chatter_reaches_a_forks_middlewares_and_a_router_on_the_dispatcher(start):
    seen = []

    async def note(handler, message, data):
        seen.append(message.text)
        return await handler(message, data)

    async def listen(message):
        await message.answer("heard")

    world = await start()
    world.dp.message.outer_middleware(note)
    world.dp.include_router(Router()).message.register(listen)
    assert (await world.bob.send("just chatting", GROUP)).text == "heard"
    assert seen == ["just chatting"]
