"""The replies that need no storage, on aiogram's defaults, in the style of its documentation.

A router a feature, magic filters set once on each router, and asyncio's own event loop.
"""

import asyncio
import os

from aiogram import Bot, Dispatcher, F, Router
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.filters import Command
from aiogram.types import Chat, Message, PhotoSize

from benchmarks.lean_aiogram import brush_off, confirm, has_usernames, list_usernames, prompt, throw

start, games, checkin, forwards, usernames, private = (Router() for _ in range(6))
games.message.filter(F.chat.type.in_({"group", "supergroup"}))
for router in (checkin, forwards, private):
    router.message.filter(F.chat.type == "private")


@start.message(Command("start", "help"))
async def show_help(message: Message) -> None:
    await message.answer("Hi! Try /checkin, or /dice in a group.")


games.message.register(throw, Command("dice"))


@games.message(Command("basketball"))
async def shoot(message: Message) -> None:
    await message.answer_dice(emoji="🏀")


checkin.message.register(prompt, Command("checkin"))
checkin.callback_query.register(confirm, F.data == "confirm")


@forwards.message(F.forward_origin[F.type == "channel"].chat.as_("channel"))
async def show_channel_id(message: Message, channel: Chat) -> None:
    await message.answer(f"That channel's id: {channel.id}")


usernames.message.register(list_usernames, has_usernames)


@private.message(F.photo[-1].as_("photo"))
async def show_size(message: Message, photo: PhotoSize) -> None:
    await message.answer(f"That photo is {photo.width} × {photo.height} pixels.")


@private.message(F.text & F.from_user.id.in_({111, 777}))
async def greet(message: Message) -> None:
    await message.answer("You brighten up this chat!")


private.message.register(brush_off, F.text)


def create() -> tuple[Dispatcher, Bot]:
    dp = Dispatcher()
    dp.include_routers(start, games, checkin, forwards, usernames, private)
    session = AiohttpSession(api=TelegramAPIServer.from_base(os.environ["TELEGRAM_API_URL"]))
    return dp, Bot(os.environ["BOT_TOKEN"], session)


if __name__ == "__main__":
    dp, bot = create()
    asyncio.run(dp.start_polling(bot))
