import re
from typing import Any

from aiogram import Bot
from aiogram.filters import Command
from aiogram.filters.command import CommandPatternType
from aiogram.types import Message

_ONE_WORD = re.compile(r"\s*/\w+(@\w+)?(?!\S)")
_STYLES = {"bold", "italic", "underline", "strikethrough", "spoiler"}


class TypedCommand(Command):
    """aiogram's Command, in any letter case, and only if the sender wrote it as a command.

    A forwarded "/ban 555", a path such as /var/log, and a command shown as code are ordinary text.
    """

    def __init__(self, *names: CommandPatternType, ignore_mention: bool = False) -> None:
        super().__init__(*names, ignore_case=True, ignore_mention=ignore_mention)

    async def __call__(self, message: Message, bot: Bot) -> bool | dict[str, Any]:
        if "/" not in (message.text or message.caption or ""):  # most messages, and far cheaper
            return False
        found = await super().__call__(message, bot)
        return found if found and _is_typed(message) else False


def _is_typed(message: Message) -> bool:
    if message.forward_origin or message.via_bot:
        return False
    text = message.text or message.caption or ""
    slash = text.index("/")
    entities = message.entities or message.caption_entities or []
    marks = {each.type for each in entities if each.offset <= slash} - _STYLES
    return marks == {"bot_command"} if marks else bool(_ONE_WORD.match(text))
