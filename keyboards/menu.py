"""The command menu and /help. Both are read off the handlers' `menu` flags."""

import asyncio
import logging

from aiogram import Bot, Dispatcher
from aiogram.types import (
    BotCommand,
    BotCommandScopeAllGroupChats,
    BotCommandScopeAllPrivateChats,
    BotCommandScopeChat,
    BotCommandScopeUnion,
)

from config.settings import Settings
from config.texts import Translator, translators

logger = logging.getLogger(__name__)

# Which values of the flag each audience sees.
SHOWN = {
    "group": {"anywhere", "group"},
    "private": {"anywhere", "private"},
    "admin": {"anywhere", "private", "admin"},
}


def get_menu(dispatcher: Dispatcher, audience: str, tr: Translator) -> list[BotCommand]:
    return [
        BotCommand(command=name, description=tr(f"command-{name}"))
        for router in dispatcher.chain_tail
        for handler in router.message.handlers
        if handler.flags.get("menu") in SHOWN[audience]
        for command_filter in handler.flags["commands"]  # aiogram's Command sets this flag
        for name in command_filter.commands
    ]


async def publish_menus(bot: Bot, dispatcher: Dispatcher, settings: Settings) -> None:
    scopes: list[tuple[str, BotCommandScopeUnion]] = [
        ("group", BotCommandScopeAllGroupChats()),
        ("private", BotCommandScopeAllPrivateChats()),
        *(("admin", BotCommandScopeChat(chat_id=admin)) for admin in settings.admin_ids),
    ]
    languages = [(None, translators()[settings.default_language]), *translators().items()]
    calls = [
        bot.set_my_commands(get_menu(dispatcher, audience, tr), scope=scope, language_code=code)
        for audience, scope in scopes
        for code, tr in languages
    ]
    # The bot works without a menu. An admin's fails until that admin has started the bot.
    results = await asyncio.gather(*(asyncio.wait_for(c, 5) for c in calls), return_exceptions=True)
    for problem in {repr(result) for result in results if isinstance(result, Exception)}:
        logger.warning("A command menu was not set: %s", problem)
