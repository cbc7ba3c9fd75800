"""Dice games in groups: one filter on the router, and a limit set by a flag."""

from aiogram import Router
from aiogram.enums import DiceEmoji
from aiogram.filters import CommandObject
from aiogram.types import Chat, Message, User

from aiogram_keel import Transaction, Translator
from filters.chat_type import ChatTypeFilter
from filters.command import TypedCommand
from filters.content import is_group_upgrade
from storage import scores

GAMES = {"dice": DiceEmoji.DICE, "basketball": DiceEmoji.BASKETBALL}


async def throw(
    message: Message, command: CommandObject, sender: User | Chat, db: Transaction
) -> None:
    roll = await message.answer_dice(emoji=GAMES[command.command.casefold()])
    scores.add_throw(db, sender, message, roll)


async def show_top(message: Message, db: Transaction, tr: Translator) -> None:
    lines = [
        tr("top-line", place=place, name=row.name, wins=row.wins, throws=row.throws)
        for place, row in enumerate(await scores.top(db, message.chat.id), start=1)
    ]
    await message.answer("\n".join([tr("top-title"), *lines]) if lines else tr("top-empty"))


async def follow_upgrade(message: Message, db: Transaction) -> None:
    """A supergroup gets a new id. Both the old chat and the new one are told, in any order."""
    old = message.migrate_from_chat_id or message.chat.id
    new = message.migrate_to_chat_id or message.chat.id
    await scores.move(db, old, new)


def create_router() -> Router:
    router = Router(name=__name__)
    router.message.filter(ChatTypeFilter(["group", "supergroup"]))
    router.message.register(
        throw, TypedCommand(*GAMES), flags={"menu": "group", "rate_limit": "5/minute"}
    )
    router.message.register(show_top, TypedCommand("top"), flags={"menu": "group"})
    router.message.register(follow_upgrade, is_group_upgrade)
    return router
