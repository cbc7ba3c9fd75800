"""The command menu and /help. Both are read off the handlers' `menu` flags."""

import asyncio
import logging
import re
from collections.abc import Iterator
from contextlib import suppress

from aiogram import Bot, Dispatcher, Router
from aiogram.exceptions import AiogramError
from aiogram.types import (
    BotCommand,
    BotCommandScopeAllGroupChats,
    BotCommandScopeAllPrivateChats,
    BotCommandScopeChat,
    BotCommandScopeUnion,
)

from aiogram_keel import Translator, translators
from config.settings import Settings

logger = logging.getLogger(__name__)

# Which values of the flag each audience sees.
SHOWN = {
    "group": {"anywhere", "group"},
    "private": {"anywhere", "private"},
    "admin": {"anywhere", "private", "admin"},
}


def commands_of(root: Router) -> Iterator[tuple[str, str | None]]:
    """The name of each command that has a handler, and that handler's `menu` flag."""
    for router in root.chain_tail:
        for handler in router.message.handlers:
            for command_filter in handler.flags.get("commands", []):  # aiogram's Command sets this
                names = (name for name in command_filter.commands if isinstance(name, str))
                yield from ((name, handler.flags.get("menu")) for name in names)


def get_menu(dispatcher: Dispatcher, audience: str, tr: Translator) -> list[BotCommand]:
    """A command's description is the text `command-NAME`, or else its name."""
    names = dict.fromkeys(name for name, menu in commands_of(dispatcher) if menu in SHOWN[audience])
    return [
        BotCommand(
            command=name,
            description=tr.unescaped(f"command-{name}") if f"command-{name}" in tr else name,
        )
        for name in names
    ]


def by_menu_code() -> dict[str, Translator]:
    """A menu is for a code of two letters. The folder `pt` has it, or else one such as `pt_BR`."""
    folders = sorted(translators(), key=len, reverse=True)
    named = {re.split("[-_]", each)[0].lower(): translators()[each] for each in folders}
    return {code: tr for code, tr in named.items() if len(code) == 2}


async def _set_by_hand(bot: Bot, dispatcher: Dispatcher) -> list[BotCommand]:
    """What `bot.set_my_commands` or @BotFather has set. The narrower menus here would hide it."""
    flags = dict(commands_of(dispatcher))  # the last handler of a command wins here
    unflagged = {name for name, menu in flags.items() if not menu}
    with suppress(AiogramError, TimeoutError):
        if unflagged:
            listed = await asyncio.wait_for(bot.get_my_commands(), 2)
            return [item for item in listed if item.command in unflagged]
    return []


async def publish_menus(bot: Bot, dispatcher: Dispatcher, settings: Settings) -> None:
    scopes: list[tuple[str, BotCommandScopeUnion]] = [
        ("group", BotCommandScopeAllGroupChats()),
        ("private", BotCommandScopeAllPrivateChats()),
        *(("admin", BotCommandScopeChat(chat_id=admin)) for admin in settings.admin_ids),
    ]
    languages = [(None, translators()[settings.default_language]), *by_menu_code().items()]
    more = dispatcher["set_by_hand"] = await _set_by_hand(bot, dispatcher)
    calls = [
        bot.set_my_commands(more + get_menu(dispatcher, audience, tr), scope, language_code=code)
        for audience, scope in scopes
        for code, tr in languages
    ]
    # The bot works without a menu. An admin's fails until that admin has started the bot.
    results = await asyncio.gather(*(asyncio.wait_for(c, 5) for c in calls), return_exceptions=True)
    for problem in {repr(result) for result in results if isinstance(result, Exception)}:
        logger.warning("A command menu was not set: %s", problem)
