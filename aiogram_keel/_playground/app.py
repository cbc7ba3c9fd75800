"""Runs the owner's own dispatcher and Bot on a simulated Telegram, again and again."""

from typing import Any

from aiogram import Dispatcher
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.fsm.storage.memory import DisabledEventIsolation, SimpleEventIsolation

from .._delivery.adoption import adoptions
from .._delivery.app import load_app
from .conversation._routers import lend


def create_dispatcher(services: Any) -> Dispatcher:
    """These changes stay, as this process never serves the real bot."""
    adoption = load_app()
    dp, bot, settings = adoption.dp, adoption.bot, services.settings
    session = AiohttpSession(api=TelegramAPIServer.from_base(settings.telegram_api_url))
    session.middleware = vars(bot)["session"].middleware
    vars(bot).update(session=session, _Bot__token=settings.bot_token)
    if not isinstance(dp.fsm.events_isolation, DisabledEventIsolation):
        dp.fsm.events_isolation = SimpleEventIsolation()  # the owner's may be on Redis
    adoptions[dp] = adoption
    lend(dp)
    return dp
