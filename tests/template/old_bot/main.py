"""A bot as people write it on plain aiogram. test_move.py moves it onto a fork."""

import asyncio
import os

from aiogram import Bot, Dispatcher
from aiogram.client.default import DefaultBotProperties
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.fsm.storage.redis import RedisStorage
from app import db, handlers, middlewares, tasks


async def main():
    session = AiohttpSession(api=TelegramAPIServer.from_base(os.environ["TELEGRAM_API_URL"]))
    bot = Bot(os.environ["BOT_TOKEN"], session, DefaultBotProperties(parse_mode="HTML"))
    dp = Dispatcher(storage=RedisStorage.from_url(os.environ["REDIS_URL"]))
    dp.update.outer_middleware(middlewares.SessionMiddleware(db.Session))
    dp.include_router(handlers.router)
    dp.startup.register(tasks.start_scheduler)
    dp.startup.register(lambda: print("Running as plain aiogram", flush=True))
    await dp.start_polling(bot)


asyncio.run(main())
