"""Each limit takes its last value, and refuses the next."""

import pytest
from aiogram import Bot
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.exceptions import TelegramBadRequest
from aiogram.types import BotCommand, BufferedInputFile, ForceReply

from aiogram_keel._playground.conversation._someone import sample_picture
from aiogram_keel.testing import GROUP


def wide_picture(width, height):
    picture = sample_picture()
    return BufferedInputFile(
        picture[:16] + width.to_bytes(4) + height.to_bytes(4) + picture[24:], "a.png"
    )


QUIZ = {"question": "?", "options": ["a", "b"], "type": "quiz", "correct_option_ids": [0]}
CALLS = {
    "commands": (
        100,
        lambda bot, n: bot.set_my_commands(
            [BotCommand(command=f"c{i}", description="d") for i in range(n)]
        ),
    ),
    "explanation": (
        200,
        lambda bot, n: bot.send_poll(
            777, **QUIZ, explanation=f"<b>{'a' * n}</b>", explanation_parse_mode="HTML"
        ),
    ),
    "its lines": (3, lambda bot, n: bot.send_poll(777, **QUIZ, explanation="a\n" * n)),
    "open_period": (2_628_000, lambda bot, n: bot.send_poll(777, **QUIZ, open_period=n)),
    "placeholder": (
        64,
        lambda bot, n: bot.send_message(
            777, "a", reply_markup=ForceReply(input_field_placeholder="a" * n)
        ),
    ),
    "vcard": (2048, lambda bot, n: bot.send_contact(777, "+1", "Ann", vcard="a" * n)),
    "heading": (360, lambda bot, n: bot.send_location(777, 1, 1, live_period=60, heading=n)),
    "tag": (16, lambda bot, n: bot.set_chat_member_tag(GROUP["id"], 777, "a" * n)),
    "gift text": (128, lambda bot, n: bot.send_gift("gift", 777, text="a" * n)),
    "emoji ids": (200, lambda bot, n: bot.get_custom_emoji_stickers(["1"] * n)),
    "photo sides": (5000, lambda bot, n: bot.send_photo(777, wide_picture(n, 5000))),
    "photo ratio": (2000, lambda bot, n: bot.send_photo(777, wide_picture(n, 100))),
}


@pytest.mark.parametrize("name", CALLS)
async def test_a_documented_limit(telegram, name):
    most, call = CALLS[name]
    session = AiohttpSession(api=TelegramAPIServer.from_base(telegram.url))
    async with Bot(telegram.token, session) as bot:
        assert await call(bot, most)
        with pytest.raises(TelegramBadRequest) as refused:
            await call(bot, most + 1)
    assert "simulator cannot read" not in refused.value.message
