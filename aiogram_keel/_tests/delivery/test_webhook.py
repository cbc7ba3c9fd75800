import asyncio
import json
from contextlib import AsyncExitStack

import pytest
from aiogram.types import BufferedInputFile
from sqlalchemy import text
from yarl import URL

from aiogram_keel import SetupError
from aiogram_keel._playground.simulator import flood_wait
from aiogram_keel.testing import Refusal
from tests.helpers import delivered, echo, health_becomes, http, kept, router_for, text_update
from tests.servers import free_port, until

HEADER = "X-Telegram-Bot-Api-Secret-Token"


async def post(world, body, **headers):
    headers = {HEADER: world.settings.secret_token, **headers}
    data = body if isinstance(body, bytes) or hasattr(body, "__aiter__") else json.dumps(body)
    return await http("POST", world.settings.webhook_url, data=data, headers=headers)


async def status_for_headers_alone(world, *headers):
    reader, writer = await asyncio.open_connection("127.0.0.1", world.settings.port)
    writer.write(b"\r\n".join([b"POST /hook HTTP/1.1", b"Host: bot", *headers, b"", b""]))
    line = await asyncio.wait_for(reader.readline(), 30)
    writer.close()
    return int(line.split()[1])


@pytest.mark.parametrize("secret", [None, b"", b"wrong", "пароль".encode(), b"\xff\xfe"])
async def test_a_bad_secret_gets_401_before_the_body_is_read(start, secret):
    world = await start(mode="webhook")
    shown = [] if secret is None else [HEADER.encode() + b": " + secret]
    assert await status_for_headers_alone(world, b"Content-Length: 99999999", *shown) == 401


async def test_a_body_that_is_no_update_gets_400(start):
    world = await start(mode="webhook")
    deep = [b'{"a":' + b"[" * depth + b"]" * depth + b"}" for depth in (60, 99999)]
    crowd = json.dumps({"message": {"entities": [{}] * 200_000}}).encode()
    for body in (
        crowd,
        b"",
        b"{",
        b"[]",
        b"1",
        b"null",
        b"\xff",
        b'{"a":%s}' % (b"1" * 5000),
        *deep,
    ):
        assert (await post(world, body))[0] == 400
    assert (await post(world, b"{}", **{"Content-Encoding": "gzip"}))[0] == 400


async def test_an_update_past_a_limit_is_skipped_and_kept(start):
    world = await start(mode="webhook")
    nested = [b"[" * depth + b"]" * depth for depth in (60, 900, 99999)]
    parts = [*nested, json.dumps([{}] * 200_000).encode(), b'"%s"' % (b"a" * 3 * 2**20)]
    for number, part in enumerate(parts):
        assert (await post(world, b'{"update_id":%d,"message":{"a":%s}}' % (number, part)))[
            0
        ] == 200
    assert world.ended("skipped") == len(await kept(world)) == len(parts)


async def test_over_a_megabyte_of_no_update_gets_413(start):
    async def chunks():
        yield b"{}".ljust(2**20 + 1)

    world = await start(mode="webhook")
    secret = f"{HEADER}: {world.settings.secret_token}".encode()
    assert await status_for_headers_alone(world, secret, b"Content-Length: 1048577") == 413
    assert (await post(world, chunks()))[0] == 413
    assert (await post(world, b"{}".ljust(2**20)))[0] == 200


@pytest.mark.parametrize("path", ["", "/", "/a/b", "/a/b/", "/{x}/%D1%8F?key=1"])
async def test_the_url_that_is_registered_is_served(start, telegram, path):
    port = free_port()
    url = f"http://127.0.0.1:{port}{path}"
    world = await start(echo(), mode="webhook", port=str(port), webhook_url=url)
    assert telegram.queue.webhook["url"] == url
    assert (await world.alisa.send("/test")).text == "echo"
    assert (await http("POST", URL(url).with_path("/elsewhere")))[0] == 404


async def test_it_serves_before_it_registers_and_stays_registered(start, telegram):
    telegram.push(text_update(1, "/test waiting"))
    world = await start(echo(), mode="webhook", webhook_secret="my_Secret-1")
    await world.until(lambda: not telegram.queue)
    assert (delivered(telegram), telegram.queue.last_error) == (["waiting"], {})
    await world.stop()
    assert telegram.queue.webhook["secret_token"] == "my_Secret-1"


async def test_a_returned_method_is_sent_as_a_call_so_that_a_flood_wait_is_heard(start):
    async def handler(message, command):
        if command.args:
            return message.answer_document(BufferedInputFile(b"abc", "a.txt"))
        return message.reply("returned")

    world = await start(router_for(handler), mode="webhook")
    world.telegram.fail("sendMessage", flood_wait(0), times=1)
    assert (await world.alisa.send("/test")).text == "returned"
    assert (await world.alisa.send("/test file")).document == b"abc"


async def test_webhook_reply_puts_what_it_can_into_the_response(start, telegram):
    async def handler(message, command, session):
        if command.args == "file":
            return message.answer_document(BufferedInputFile(b"abc", "a.txt"))
        await session.execute(text("DELETE FROM bans" if command.args else "SELECT 1"))
        return message.reply("<b>returned</b>")

    world = await start(
        router_for(handler), mode="webhook", webhook_reply="true", parse_mode="HTML"
    )
    answers = [await world.alisa.send(words) for words in ("/test", "/test write", "/test file")]
    assert [(a.text, a.calls[0].in_response) for a in answers] == [
        *[("returned", True)] * 2,
        ("", False),
    ]
    await world.restart()
    await world.alisa.send("/test")
    assert delivered(telegram) == ["<b>returned</b>"] * 3


async def test_an_update_runs_once_however_it_is_repeated(start, telegram, database_url):
    world = await start(echo(), mode="webhook", database_url=database_url)
    telegram.chats[1] = {"id": 1, "type": "private"}
    telegram.latency = lambda call: 0.1
    update = {**text_update(1, "/test once"), "update_id": 500}
    results = await asyncio.gather(*(post(world, update) for _ in range(5)))
    assert [status for status, _ in results] == [200] * 5
    await world.stop()
    world = await start(echo(), mode="webhook", database_url=database_url)
    await post(world, update)
    await post(world, {**text_update(1, "/test lower id"), "update_id": 7})
    assert delivered(telegram) == ["once", "lower id"]


async def test_a_rejected_url_names_the_setting(start):
    world = await start(mode="webhook", webhook_url="https://example.invalid/hook", wait=False)
    with pytest.raises(SetupError, match="WEBHOOK_URL was rejected"):
        await asyncio.wait_for(world.task, 30)


async def test_it_registers_through_a_race_with_another_replica(start, telegram, quick):
    telegram.fail("setWebhook", Refusal(409, "Conflict: terminated by other setWebhook"), times=8)
    world = await start(mode="webhook")
    await health_becomes(world.settings.port, 200)
    assert len(telegram.made("setWebhook")) == 9


async def test_a_revoked_token_is_noticed_with_no_traffic(start, telegram, timings):
    timings.token_check_seconds = 0.01
    world = await start(mode="webhook")
    telegram.token = "42:new"
    with pytest.raises(SetupError, match="BOT_TOKEN"):
        await asyncio.wait_for(world.task, 30)


async def test_what_polling_left_comes_first_in_its_chat_and_holds_up_no_other(
    start, telegram, database_url, quick
):
    telegram.fail("sendMessage", flood_wait(3600), times=1, chat_id=1)
    world = await start(echo(), database_url=database_url)
    for word in ("first", "second"):
        telegram.push(text_update(1, f"/test {word}"))
    await world.until(lambda: telegram.made("sendMessage") and not telegram.queue)
    await world.stop()
    telegram.fail("sendMessage", Refusal(502, "Bad Gateway"), chat_id=1)
    telegram.push(text_update(1, "/test third"))
    shared = {"database_url": database_url, "webhook_url": "http://127.0.0.1/hook"}
    pair = [await start(echo(), mode="webhook", wait=False, **shared) for _ in range(2)]
    telegram.queue.backends.extend(f"http://127.0.0.1:{w.settings.port}/hook" for w in pair)
    telegram.push(text_update(2, "/test other"))
    await until(lambda: delivered(telegram) == ["other"])
    telegram.faults.clear()
    await until(lambda: not telegram.queue)
    assert delivered(telegram) == ["other", "first", "second", "third"]


async def test_a_webhook_that_someone_removed_is_registered_again(start, telegram, timings, logs):
    timings.token_check_seconds = 0.05
    world = await start(echo(), mode="webhook")
    await telegram.queue.delete_webhook({})
    assert (await world.alisa.send("/test")).text == "echo"
    assert "The webhook was removed or replaced" in logs.text


async def test_it_gives_way_to_a_poller_that_shares_its_database_and_comes_back(
    start, telegram, timings, logs, database_url
):
    timings.token_check_seconds = 0.05
    hooked = await start(echo(), mode="webhook", database_url=database_url)
    poller = await start(echo(), database_url=database_url)
    await until(lambda: "stands by" in logs.text and len(telegram.made("getMe")) > 8)
    assert (await poller.alisa.send("/test polled")).text == "polled"
    assert len(telegram.made("setWebhook")) == 1
    await health_becomes(hooked.settings.port, 200)
    await poller.stop()
    assert (await hooked.alisa.send("/test hooked")).text == "hooked"


async def test_an_update_that_the_webhook_finished_is_not_run_by_polling(start, telegram):
    world = await start(echo(), mode="webhook")
    update = telegram.push(text_update(1, "/test once"))
    await world.until(lambda: not telegram.queue)
    await world.stop()
    await telegram.queue.delete_webhook({})
    telegram.queue.pending.append(update)  # as if the 200 had not reached Telegram
    world = await start(echo())
    await world.alisa.send("/test next")
    assert delivered(telegram) == ["once", "next"]


async def test_a_claim_that_waited_for_sqlites_lock_is_not_taken_for_another_replicas(start):
    world = await start(echo(), mode="webhook")
    database = world.services.database
    async with AsyncExitStack() as readers:
        for _ in range(database.pools.own_readers.pool.size()):  # so it reads after the claim
            await readers.enter_async_context(database.reading(urgent=True))
        async with database.transaction() as db:
            await db.execute(text("DELETE FROM bans"))
            sending = asyncio.create_task(world.bob.send("/test"))
            await world.until(
                lambda: any(read.__name__ == "read_rows" for read in database.lookups)
            )
        async with database.long_readers.connect() as reader:
            while not await reader.scalar(text("SELECT count(*) FROM updates")):
                await asyncio.sleep(0.01)
    assert (await asyncio.wait_for(sending, 20)).text == "echo"


async def test_an_update_is_tried_again_if_the_machinery_fails_after_its_claim(
    start, monkeypatch, timings
):
    def fail_once(*_):
        patch.undo()
        raise MemoryError

    timings.after_own_fault = 0.1
    world = await start(echo(), mode="webhook")
    with monkeypatch.context() as patch:
        patch.setattr("aiogram_keel._delivery.lanes.Runner", fail_once)
        assert (await asyncio.wait_for(world.bob.send("/test"), 20)).text == "echo"
