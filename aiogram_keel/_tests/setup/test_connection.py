"""How the bot reaches a Bot API server, and what it sends there."""

import json
import ssl
import subprocess
from datetime import UTC, datetime

import pytest
from aiogram import methods, types
from aiogram.exceptions import TelegramNetworkError
from aiohttp import web

from aiogram_keel._delivery.api.requests import encode, freeze, thaw
from aiogram_keel._delivery.calls.session import create_bot
from aiogram_keel._settings.model import validate
from config.settings import Settings
from tests.helpers import TEST_SETTINGS, router_for
from tests.servers import free_port


def bot_for(telegram, **values):
    simulated = {"bot_token": telegram.token, "telegram_api_url": telegram.url}
    return create_bot(validate(Settings, TEST_SETTINGS | simulated | values))


async def test_calls_carry_the_same_values_as_aiograms_own(telegram):
    button = types.InlineKeyboardButton(text="a", switch_inline_query="")
    keyboard = types.InlineKeyboardMarkup(inline_keyboard=[[button]])
    content = types.InputTextMessageContent(message_text="x")
    article = types.InlineQueryResultArticle(id="1", title="t", input_message_content=content)
    mute = {"permissions": types.ChatPermissions(can_send_messages=False)}
    bot = bot_for(telegram, parse_mode="HTML")
    for call in (
        methods.SendMessage(chat_id=1, text="0", reply_markup=keyboard, novelty=[1]),
        methods.SendMessage(chat_id=1, text="a", parse_mode=None, disable_notification=False),
        methods.AnswerInlineQuery(inline_query_id="1", results=[article], next_offset=""),
        methods.RestrictChatMember(
            chat_id=1, user_id=2, until_date=datetime(2030, 1, 1, tzinfo=UTC), **mute
        ),
        methods.SendMediaGroup(chat_id=1, media=[types.InputMediaPhoto(media="id", caption="c")]),
    ):
        theirs = {
            k: bot.session.prepare_value(v, bot, {})
            for k, v in call.model_dump(warnings=False).items()
        }
        ours = encode(call, bot)[0]
        as_text = {k: v if isinstance(v, str) else json.dumps(v) for k, v in ours.items()}
        assert as_text == {name: value for name, value in theirs.items() if value is not None}
        assert encode(thaw(json.loads(json.dumps(await freeze(call, bot)))), bot)[0] == ours


async def test_a_local_servers_files_are_read_from_disk(start, telegram, tmp_path):
    async def handler(message, bot):
        await message.answer((await bot.download(message.document)).read().decode())

    async def get_file(params):
        return {"file_id": "a", "file_unique_id": "a", "file_path": str(tmp_path / "local.txt")}

    (tmp_path / "local.txt").write_text("from disk")
    telegram.methods["getfile"] = get_file
    world = await start(router_for(handler), telegram_api_local="true")
    assert (await world.bob.send_file("a.txt", b"over HTTP", "/test")).text == "from disk"


async def test_ssl_cert_file_is_trusted(telegram, tmp_path):
    cert, key, port = tmp_path / "cert.pem", tmp_path / "key.pem", free_port()
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([*command.split(), *files], check=True, capture_output=True)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(cert, key)
    app = web.Application()
    app.router.add_post("/bot{token}/{method}", telegram.handle)
    await (runner := web.AppRunner(app)).setup()
    await web.TCPSite(runner, "127.0.0.1", port, ssl_context=context).start()
    url = f"https://127.0.0.1:{port}"
    async with bot_for(telegram, telegram_api_url=url) as bot:
        with pytest.raises(TelegramNetworkError, match="CERTIFICATE_VERIFY_FAILED"):
            await bot.get_me()
    async with bot_for(telegram, telegram_api_url=url, ssl_cert_file=str(cert)) as bot:
        assert (await bot.get_me()).id == 42
    await runner.cleanup()
