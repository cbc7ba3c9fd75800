"""Commands and buttons that no router above has taken."""

import re

from aiogram import Bot, Dispatcher, Router
from aiogram.filters import CommandObject
from aiogram.methods import AnswerCallbackQuery
from aiogram.types import CallbackQuery, Message

from aiogram_keel import Translator
from filters.chat_type import ChatTypeFilter
from filters.command import TypedCommand
from keyboards.menu import get_menu


async def other_command(
    message: Message, command: CommandObject, bot: Bot, dispatcher: Dispatcher, tr: Translator
) -> None:
    in_groups = [item.command for item in get_menu(dispatcher, "group", tr)]
    known = command.command.lower() in in_groups
    await message.answer(tr("groups-only" if known else "unknown-command"))


async def _ignore_command(message: Message) -> None:
    """One in a group, or one for another bot. The routers below would take it for text."""


async def other_button(callback: CallbackQuery) -> AnswerCallbackQuery:
    return callback.answer()  # stops the spinner


def create_router() -> Router:
    router = Router(name=__name__)
    any_name = re.compile(r"\w")
    router.message.register(other_command, ChatTypeFilter("private"), TypedCommand(any_name))
    router.message.register(
        _ignore_command, TypedCommand(any_name, ignore_mention=True), flags={"rate_limit": "off"}
    )
    router.callback_query.register(other_button)
    return router
