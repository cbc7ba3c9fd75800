"""Commands and buttons that no router above has taken."""

import re

from aiogram import Bot, Dispatcher, Router
from aiogram.filters import Command, CommandObject
from aiogram.methods import AnswerCallbackQuery
from aiogram.types import CallbackQuery, Message

from config.texts import Translator
from keyboards.menu import get_menu


async def other_command(
    message: Message, command: CommandObject, bot: Bot, dispatcher: Dispatcher, tr: Translator
) -> None:
    """It also takes those that it will not answer, or the routers below would see them as text."""
    for_us = (
        not command.mention or command.mention.lower() == str((await bot.me()).username).lower()
    )
    if for_us and message.chat.type == "private":
        in_groups = [item.command for item in get_menu(dispatcher, "group", tr)]
        known = command.command.lower() in in_groups
        await message.answer(tr("groups-only" if known else "unknown-command"))


async def other_button(callback: CallbackQuery) -> AnswerCallbackQuery:
    return callback.answer()  # stops the spinner


def create_router() -> Router:
    router = Router(name=__name__)
    router.message.register(other_command, Command(re.compile(r"\w"), ignore_mention=True))
    router.callback_query.register(other_button)
    return router
