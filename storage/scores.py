"""Throws, and the totals that they add up to."""

from collections.abc import Sequence
from typing import Any

from aiogram.types import Chat, Message, User
from sqlalchemy import Row, bindparam, delete, select, text

from aiogram_keel import Transaction
from storage.tutorial_tables import scores, throws

WINNING = {"🎲": {6}, "🏀": {4, 5}}

Values = dict[str, Any]

ADD_SCORE = text("""
    INSERT INTO scores (chat_id, sender_id, name, wins, throws)
    VALUES (:chat_id, :sender_id, :name, :wins, :throws)
    ON CONFLICT (chat_id, sender_id) DO UPDATE SET name = excluded.name,
        wins = scores.wins + excluded.wins, throws = scores.throws + excluded.throws
""")
TOP = (
    select(*scores.c["name", "wins", "throws"])
    .where(scores.c.chat_id == bindparam("chat_id"))
    .order_by(scores.c.wins.desc(), scores.c.throws, scores.c.sender_id)
    .limit(10)
)


def add_throw(db: Transaction, sender: User | Chat, command: Message, roll: Message) -> None:
    assert roll.dice
    emoji, value = roll.dice.emoji, roll.dice.value
    throw: Values = {
        "chat_id": command.chat.id,
        "message_id": command.message_id,
        "sender_id": sender.id,
    }
    # The roll's chat is the newer one if the group was upgraded meanwhile.
    score = {"chat_id": roll.chat.id, "sender_id": sender.id, "name": sender.full_name}
    throw |= {"emoji": emoji, "value": value}
    score |= {"wins": int(value in WINNING[emoji]), "throws": 1}
    db.defer(store_throws, (throw, score))


async def store_throws(db: Transaction, items: list[tuple[Values, Values]]) -> None:
    """Only a throw that is new adds to a score, so an update that runs twice counts once."""
    by_key = {(throw["chat_id"], throw["message_id"]): score for throw, score in items[::-1]}
    add = db.database.insert(throws).on_conflict_do_nothing().returning(throws)
    new = await db.execute(add, [throw for throw, _ in items])
    if gains := [by_key[row.chat_id, row.message_id] for row in new]:
        await db.execute(ADD_SCORE, gains)


async def top(db: Transaction, chat_id: int) -> Sequence[Row[Any]]:
    return (await db.execute(TOP, {"chat_id": chat_id})).all()


async def move(db: Transaction, old_chat_id: int, new_chat_id: int) -> None:
    taken = await db.execute(
        delete(scores).where(scores.c.chat_id == old_chat_id).returning(scores)
    )
    if rows := [{**row, "chat_id": new_chat_id} for row in taken.mappings()]:
        await db.execute(ADD_SCORE, rows)
