"""What both transports promise: odd updates, outages, giving up and stopping."""

import asyncio
import json
import sqlite3
import warnings
from contextlib import closing

import pytest
from aiogram import Router
from aiohttp import web
from sqlalchemy import event, insert

from aiogram_keel._storage.tables import leases
from aiogram_keel._tests.delivery.bank import until_stored
from aiogram_keel.testing import GROUP, Person
from storage import tables
from tests.helpers import (
    delivered,
    dropped,
    echo,
    health_becomes,
    press_update,
    router_for,
    rows,
    sample,
    text_update,
)
from tests.servers import free_port


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("forward-without-name", "message.forward_origin"),
        ("forward-of-new-kind", "message.forward_origin"),
        ("restricted-without-a-right", "my_chat_member.new_chat_member"),
        ("update-of-new-kind", "type is unknown"),
    ],
)
async def test_an_unreadable_update_is_skipped_without_its_text(start, mode, logs, name, field):
    world = await start(echo(), mode=mode)
    world.telegram.queue.allowed = []  # what was queued earlier comes whatever its type
    with warnings.catch_warnings(record=True) as warned:
        answer = await world.deliver(sample(name), world.alisa.message("/test", GROUP))
    assert (answer.text, world.ended("skipped")) == ("echo", 1)
    assert "Update 1000 skipped" in logs.text and field in logs.text
    for private in ("private words", "Ann", "'hi'"):
        assert private not in logs.text + str([warning.message for warning in warned])


async def test_nested_rich_text_does_not_freeze_the_bot(start, mode):
    rich = "text"
    for _ in range(16):  # aiogram would never finish this
        rich = {"type": "bold", "text": [rich]}
    content = {"rich_message": {"blocks": [{"type": "paragraph", "text": rich}]}}
    world = await start(echo(), mode=mode)
    earlier = world.bob.message(**content)["message"]
    assert (await world.alisa.send("/test", reply_to_message=earlier, **content)).text == "echo"


async def test_a_batch_nested_past_pythons_limit_is_served(start, telegram):
    good = json.dumps({"update_id": 2, **text_update(1, '/test "[{')})
    deep = '{"update_id": 1, "message": ' + "[" * 50000 + "]" * 50000 + "}"
    body = f'{{"ok": true, "result": [{deep}, 7, {{}}, {good}]}}'
    telegram.chats[1] = {"id": 1, "type": "private"}
    telegram.fail("getUpdates", lambda _: web.json_response(text=body), times=1)
    world = await start(echo())
    await world.until(lambda: world.ended() == 2)
    assert (delivered(telegram), world.ended("skipped")) == (['"[{'], 1)


async def test_buttons_work_whatever_the_last_owner_allowed(start, telegram, mode):
    async def pressed(callback):
        return callback.answer("pressed", show_alert=True)

    router = Router()
    router.callback_query.register(pressed)
    telegram.queue.allowed = ["message"]
    world = await start(router, mode=mode)
    assert (await world.alisa.press("any")).alert == "pressed"


@pytest.mark.parametrize(("drop", "expected"), [("false", ["old", "new"]), ("true", ["new"])])
async def test_pending_updates_are_dropped_only_on_request(start, telegram, mode, drop, expected):
    telegram.push(text_update(1, "/test old"))
    world = await start(echo(), mode=mode, drop_pending_updates=drop)
    telegram.push(text_update(1, "/test new"))
    await world.until(lambda: "new" in delivered(telegram))
    assert delivered(telegram) == expected


async def test_it_starts_through_an_outage(start, telegram, mode, quick):
    port = free_port()
    telegram.fail("*", lambda _: web.Response(status=502, text="<html>"))
    telegram.push(text_update(1, "/test"))
    world = await start(echo(), mode=mode, port=str(port), wait=False)
    await world.until(lambda: len(telegram.made("getMe")) > 10)
    await health_becomes(port, 503, "still starting")
    telegram.faults.clear()
    await health_becomes(port, 200)
    await world.until(lambda: delivered(telegram) == ["echo"])


async def test_a_stop_finishes_what_runs_and_leaves_the_rest(start, telegram, mode, quick):
    gate, running, port = asyncio.Event(), [], free_port()

    async def handler(message, command):
        running.append(command.args)
        await gate.wait()
        await message.answer(command.args)

    world = await start(router_for(handler), mode=mode, port=str(port))
    for text in ("/test first", "/test second"):
        telegram.push(text_update(1, text))
    await world.until(lambda: running)
    stopping = asyncio.create_task(world.stop())
    await health_becomes(port, 503, "stopping")
    gate.set()
    await stopping
    assert delivered(telegram) == ["first"]
    world = await start(router_for(handler), mode=mode, port=str(port))
    await world.until(lambda: "second" in delivered(telegram))
    assert running == ["first", "second"]


async def test_what_outlasts_the_stop_runs_at_the_next_start(start, telegram, mode, quick):
    running = []

    async def stuck(message):
        running.append(message)
        await asyncio.Event().wait()

    world = await start(router_for(stuck), mode=mode, stop_timeout="0.05")
    telegram.push(text_update(1, "/test"))
    await world.until(lambda: running)
    await world.stop()
    world = await start(echo(), mode=mode)
    await world.until(lambda: delivered(telegram) == ["echo"])


async def test_a_full_disk_confirms_nothing(start, telegram, mode, quick, logs):
    port = free_port()
    world = await start(echo(), mode=mode, port=str(port), rate_limit="off")
    pages = {"limit": 1}  # SQLite keeps the pages that it has, and reports a full disk for more

    def limit(connection):
        connection.exec_driver_sql(f"PRAGMA max_page_count = {pages['limit']}")
        connection.commit()

    event.listen(world.services.database.pools.own_writers.sync_engine, "engine_connect", limit)
    texts = [str(number) for number in range(150)]
    for text in texts:
        telegram.push(text_update(1, f"/test {text}"))
    await health_becomes(port, 503, "database away")
    await world.until(lambda: logs.text.count("disk is full") > 10)
    assert len(telegram.queue) and len(telegram.queue) + len(delivered(telegram)) >= len(texts)
    pages["limit"] = 1_000_000
    await world.until(lambda: len(delivered(telegram)) >= len(texts))
    assert delivered(telegram) == texts
    await health_becomes(port, 200)


async def test_a_handler_waits_in_place_for_another_processs_lock(start, telegram, logs, tmp_path):
    async def handler(message, db):
        await message.answer("before the write")
        await until_stored()
        await asyncio.to_thread(rival.execute, "BEGIN IMMEDIATE")
        await db.execute(insert(tables.bans).values(sender_id=1))

    world = await start(router_for(handler))
    with closing(sqlite3.connect(tmp_path / "bot.db", check_same_thread=False)) as rival:
        telegram.push(world.alisa.message("/test"))
        await world.until(lambda: "locked by another connection" in logs.text)
    await world.until(lambda: world.ended("done") == 1)
    assert len(delivered(telegram)) == 1
    assert await rows(world, "SELECT * FROM bans") == [(1,)]


async def test_start_up_and_shutdown_hooks_run_with_the_bot(start, mode):
    seen, router = [], Router()

    async def hook(bot, settings):
        seen.append((await bot.get_me()).id == settings.bot_id)

    router.startup.register(hook)
    router.shutdown.register(hook)
    await (await start(router, mode=mode)).stop()
    assert seen == [True, True]


async def test_a_byte_that_is_not_utf8_stops_nobody(start, telegram):
    press = json.dumps({"update_id": 1, **press_update(1, "BAD")}).encode().replace(b"BAD", b"\xff")
    good = json.dumps({"update_id": 2, **text_update(111, "/test served")}).encode()
    body = b'{"ok": true, "result": [%s, %s]}' % (press, good)
    telegram.fail("getUpdates", lambda _: web.Response(body=body), times=1)
    world = await start(echo())
    await world.until(lambda: world.ended() == 2 and telegram.queue.last_poll[0] == 3)
    assert delivered(telegram) == ["served"]


@pytest.mark.parametrize("filler", [{}, 1])
async def test_an_update_with_too_many_values_is_refused_unparsed(start, telegram, logs, filler):
    world = await start(echo())
    bomb = text_update(1, "/test bomb")
    bomb["message"]["entities"] = [filler] * 300_000
    assert (await world.deliver(bomb, text_update(1, "/test next"))).texts == ["next"]
    assert "over 20,000 values" in logs.text and dropped(world) == {"unreadable": 1}


async def test_an_update_is_served_without_a_quoted_part_that_cannot_be_read(start, mode):
    async def pressed(callback):
        await callback.answer(type(callback.message).__name__)

    router = echo()
    router.callback_query.register(pressed)
    world = await start(router, mode=mode)
    odd = sample("forward-of-new-kind")["message"]
    assert (await world.alisa.send("/test", reply_to_message=odd)).text == "echo"
    assert (await world.alisa.send("/test", external_reply={"origin": 1})).text == "echo"
    press = world.alisa.button("any")
    press["callback_query"]["message"] = odd
    assert (await world.deliver(press)).notice == "InaccessibleMessage"


async def test_text_that_no_database_can_store_is_mended(start, mode, database_url):
    async def store(message, db):
        name = message.from_user.first_name
        await db.execute(insert(leases).values(name="name", holder=name, expires_at=0))

    world = await start(router_for(store), mode=mode, database_url=database_url)
    await Person(world, 1, "a\0b\ud800c😀\\u0000").send("/test")
    stored = await rows(world, "SELECT holder FROM leases WHERE name = 'name'")
    assert stored == [("a\ufffdb\ufffdc😀\\u0000",)]
