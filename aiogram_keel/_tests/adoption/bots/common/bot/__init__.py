from aiogram import Bot, Dispatcher
from aiogram.client.default import DefaultBotProperties
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer

import config
import storage


def create_bot(**defaults):
    session = AiohttpSession(api=TelegramAPIServer.from_base(config.API))
    return Bot(config.TOKEN, session, DefaultBotProperties(**defaults))


bot, log_bot = create_bot(parse_mode="MarkdownV2"), create_bot()
dp = Dispatcher(storage=storage.fsm, settings="the owner's")
