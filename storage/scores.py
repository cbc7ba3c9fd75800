"""Throws, and the totals that they add up to."""

from collections.abc import Sequence
from typing import Any

from aiogram.types import Chat, Message, User
from sqlalchemy import Row, bindparam, delete, select, text

from storage.database import Transaction
from storage.tables import scores

WINNING = {"🎲": {6}, "🏀": {4, 5}}

ADD_THROW = text("""
    INSERT INTO throws (chat_id, message_id, sender_id, emoji, value)
    VALUES (:chat_id, :message_id, :sender_id, :emoji, :value)
    ON CONFLICT DO NOTHING RETURNING value
""")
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


async def add_throw(db: Transaction, sender: User | Chat, command: Message, roll: Message) -> None:
    assert roll.dice
    emoji, value = roll.dice.emoji, roll.dice.value
    key = {"chat_id": command.chat.id, "message_id": command.message_id}
    throw = {"sender_id": sender.id, "emoji": emoji, "value": value}
    if (await db.execute(ADD_THROW, key | throw)).first():
        score = {"name": sender.full_name, "wins": int(value in WINNING[emoji]), "throws": 1}
        # The roll's chat is the newer one if the group was upgraded meanwhile.
        await db.execute(ADD_SCORE, {"chat_id": roll.chat.id, "sender_id": sender.id} | score)


async def top(db: Transaction, chat_id: int) -> Sequence[Row[Any]]:
    return (await db.execute(TOP, {"chat_id": chat_id})).all()


async def move(db: Transaction, old_chat_id: int, new_chat_id: int) -> None:
    taken = await db.execute(
        delete(scores).where(scores.c.chat_id == old_chat_id).returning(scores)
    )
    if rows := [{**row, "chat_id": new_chat_id} for row in taken.mappings()]:
        await db.execute(ADD_SCORE, rows)
