"""The simulator's webhook, against servers that are not this bot."""

from contextlib import asynccontextmanager

import pytest
from aiogram import Bot, Dispatcher
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.types import BufferedInputFile
from aiogram.webhook.aiohttp_server import SimpleRequestHandler
from aiohttp import web

from aiogram_keel._delivery.http.servers import listen
from aiogram_keel._tests.playground.test_simulator import call
from tests.servers import until


@asynccontextmanager
async def hooked(telegram, handler, **params):
    app = web.Application()
    app.router.add_post("/", handler)
    telegram.queue.time_scale = 0.01
    async with listen(app, "127.0.0.1", 0) as port:
        assert await call(telegram, "setWebhook", url=f"http://127.0.0.1:{port}/", **params) is True
        yield


def write(telegram):
    header = {"message_id": next(telegram.message_ids), "date": 1, "chat": telegram.chats[777]}
    return telegram.push({"message": header | {"text": "Hi"}})


@pytest.mark.parametrize(
    ("body", "kind", "texts"),
    [
        ('{"method": "sendMessage", "chat_id": 777, "text": "12"}', "json", ["12", "12"]),
        ("method=sendMessage&chat_id=777&text=12", "x-www-form-urlencoded", ["12", "12"]),
        ('{"method": "deleteWebhook"}', "json", []),
        *((body, "json", []) for body in ("", "ok", "null", "[1]", '{"method": 5}')),
    ],
)
async def test_any_good_status_delivers_and_a_call_in_the_body_is_made(telegram, body, kind, texts):
    async def reply(request):
        assert "X-Telegram-Bot-Api-Secret-Token" not in request.headers
        return web.Response(text=body, content_type=f"application/{kind}")

    async with hooked(telegram, reply, max_connections=0):
        write(telegram), write(telegram)
        await until(lambda: not telegram.queue)
    assert [each.result["text"] for each in telegram.calls if each.in_response] == texts


async def test_plain_aiogram_can_answer_in_the_response(telegram):
    dp, api = Dispatcher(), TelegramAPIServer.from_base(telegram.url)

    @dp.message()
    async def answer(message):
        return message.answer_document(BufferedInputFile(b"\xff", "отчёт 1.bin"), caption="12")

    async with Bot(telegram.token, AiohttpSession(api=api)) as bot:
        handler = SimpleRequestHandler(dp, bot, handle_in_background=False)
        async with hooked(telegram, handler.handle):
            write(telegram)
            await until(lambda: not telegram.queue)
    (sent,) = (each.result for each in telegram.made("sendDocument"))
    assert (sent["caption"], sent["document"]["file_name"]) == ("12", "отчёт 1.bin")


async def test_what_get_webhook_info_tells(telegram):
    async def refuse(_request):
        return web.Response(status=503, headers={"Retry-After": "soon"})

    async with hooked(telegram, refuse, max_connections=500, allowed_updates=["Message", "nope"]):
        write(telegram)
        await until(lambda: telegram.queue.last_error)
        info = await call(telegram, "getWebhookInfo")
        assert (info["max_connections"], info["allowed_updates"]) == (100, ["message"])
        assert "503" in info["last_error_message"]
        assert await call(telegram, "setWebhook", url="") is True, "Removing it is not limited"
    info = await call(telegram, "getWebhookInfo")
    assert not info.keys() & {"max_connections", "last_error_message"}


async def test_allowed_updates_with_no_known_name_means_the_default(telegram):
    await call(telegram, "getUpdates", allowed_updates=["messages"])
    assert write(telegram)
