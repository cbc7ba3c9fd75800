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

from playground.conversation import GROUP
from playground.simulator import Refusal, flood_wait
from storage import tables
from tests.helpers import delivered, echo, health_becomes, router_for, rows, sample, text_update
from tests.servers import free_port
from transport import processor

OUTAGE = Refusal(500, "Internal Server Error: restart")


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


async def test_an_update_that_keeps_failing_is_given_up_and_frees_its_chat(
    start, mode, quick, logs
):
    world = await start(echo(), mode=mode)
    world.telegram.fail("sendMessage", OUTAGE, times=6 * 6)
    answer = await world.deliver(world.alisa.message("/test 1"), world.alisa.message("/test 2"))
    assert (answer.texts, world.ended("given_up")) == (["2"], 1)
    assert "Update 1000 given up after 6 runs" in logs.text


async def test_an_outage_of_all_telegram_gives_nothing_up(start, telegram, mode, quick):
    world = await start(echo(), mode=mode)
    telegram.fail("sendMessage", OUTAGE, times=6 * 10)
    telegram.fail("getMe", OUTAGE)
    answer = await world.deliver(world.alisa.message("/test 1"), world.alisa.message("/test 2"))
    assert answer.texts == ["1", "2"]


async def test_a_long_flood_wait_leaves_the_update_for_later(start, telegram, mode, monkeypatch):
    monkeypatch.setattr("transport.retries.SIT_OUT", 0)
    world = await start(echo(), mode=mode)
    telegram.fail("sendMessage", flood_wait(2), times=1)
    assert (await world.alisa.send("/test")).texts == ["echo"]
    refused, sent = telegram.made("sendMessage")
    assert sent.at - refused.at > 1.9
    assert await rows(world, "SELECT failures FROM updates") == [(1,)]


@pytest.mark.parametrize(("trouble", "outcome"), [("hang", "given_up"), ("cancel", "failed")])
async def test_a_handler_that_never_returns_frees_its_chat(
    start, mode, quick, monkeypatch, trouble, outcome
):
    async def handler(message, command):
        if command.args == "hang":
            await asyncio.Event().wait()
        if command.args == "cancel":
            raise asyncio.CancelledError
        await message.answer("served")

    world = await start(router_for(handler), mode=mode)
    monkeypatch.setattr(processor, "DEADLINE", 0.05)
    await world.alisa.send(f"/test {trouble}")
    monkeypatch.setattr(processor, "DEADLINE", 55)
    assert ((await world.alisa.send("/test")).text, world.ended(outcome)) == ("served", 1)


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


async def test_what_outlasts_the_stop_runs_at_the_next_start(
    start, telegram, mode, quick, monkeypatch
):
    monkeypatch.setattr(processor, "DRAIN", 0.05)
    monkeypatch.setattr("storage.inbox.CLAIM", 0.05)
    running = []

    async def stuck(message):
        running.append(message)
        await asyncio.Event().wait()

    world = await start(router_for(stuck), mode=mode)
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

    event.listen(world.services.database.writers.sync_engine, "engine_connect", limit)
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


async def test_a_handler_waits_for_the_database_instead_of_repeating_its_reply(
    start, telegram, quick, logs, tmp_path
):
    async def handler(message, db):
        await message.answer("before the write")
        if len(delivered(telegram)) == 1:
            rival.execute("BEGIN IMMEDIATE")
        await db.execute(insert(tables.bans).values(sender_id=1))

    def give_up_quickly(connection):
        connection.exec_driver_sql("PRAGMA busy_timeout = 1")
        connection.commit()

    world = await start(router_for(handler))
    event.listen(world.services.database.writers.sync_engine, "engine_connect", give_up_quickly)
    with closing(sqlite3.connect(tmp_path / "bot.db")) as rival:
        telegram.push(world.alisa.message("/test"))
        await world.until(lambda: logs.text.count("will run again") > 10)
        assert len(delivered(telegram)) == 1
    await world.until(lambda: world.ended("done") == 1)
    assert await rows(world, "SELECT * FROM bans") == [(1,)]


async def test_start_up_and_shutdown_hooks_run_with_the_bot(start, mode):
    seen, router = [], Router()

    async def hook(bot, settings):
        seen.append((await bot.get_me()).id == settings.bot_id)

    router.startup.register(hook)
    router.shutdown.register(hook)
    await (await start(router, mode=mode)).stop()
    assert seen == [True, True]
