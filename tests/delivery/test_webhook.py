import asyncio
import json

import pytest
from aiogram.types import BufferedInputFile
from yarl import URL

from config.errors import SetupError
from playground.simulator import Refusal
from tests.helpers import delivered, echo, health_becomes, http, router_for, text_update
from tests.servers import free_port
from transport import webhook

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
    deep = [b'{"update_id":1,"a":' + b"[" * depth + b"]" * depth + b"}" for depth in (60, 99999)]
    for body in (b"", b"{", b"[]", b"1", b"null", b"\xff", b'{"a":%s}' % (b"1" * 5000), *deep):
        assert (await post(world, body))[0] == 400
    assert (await post(world, b"{}", **{"Content-Encoding": "gzip"}))[0] == 400


async def test_over_a_megabyte_gets_413(start):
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


async def test_a_returned_method_goes_out_in_the_response_unless_it_has_a_file(start):
    async def handler(message, command):
        if command.args:
            return message.answer_document(BufferedInputFile(b"abc", "a.txt"))
        return message.reply("returned")

    world = await start(router_for(handler), mode="webhook")
    answer = await world.alisa.send("/test")
    assert (answer.text, answer.calls[0].in_response) == ("returned", True)
    assert (await world.alisa.send("/test file")).document == b"abc"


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


async def test_a_revoked_token_is_noticed_with_no_traffic(start, telegram, monkeypatch):
    monkeypatch.setattr(webhook, "TOKEN_CHECK_SECONDS", 0.01)
    world = await start(mode="webhook")
    telegram.token = "42:new"
    with pytest.raises(SetupError, match="BOT_TOKEN"):
        await asyncio.wait_for(world.task, 30)


async def test_what_polling_left_in_the_inbox_comes_first(start, telegram):
    telegram.fail("sendMessage", Refusal(429, "Wait", retry_after=3600), times=1)
    world = await start(echo())
    telegram.push(text_update(1, "/test first"))
    await world.until(lambda: telegram.made("sendMessage") and not telegram.queue)
    await world.stop()
    telegram.push(text_update(1, "/test second"))
    world = await start(echo(), mode="webhook")
    await world.until(lambda: not telegram.queue)
    assert delivered(telegram) == ["first", "second"]
