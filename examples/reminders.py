"""/remind 10m text, and /broadcast text for admins. Both go through one table and one job.

A message leaves the table once it is sent, so a restart goes on where it stopped. Only the one that
was in flight at a kill can repeat. This has tables: run `make migration` after copying it.
"""

import re
from contextlib import suppress
from typing import Any

from aiogram import Bot, F, Router
from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.filters import Command, CommandObject
from aiogram.methods import SendMessage
from aiogram.types import ChatMemberUpdated, Message, TelegramObject
from sqlalchemy import BigInteger, Double, insert, literal, select, update
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from config.clock import Clock
from filters.admin import require_admin
from middlewares import Data, Handler
from middlewares.depend import DependHandler
from storage.jobs import Jobs

router = Router(name=__name__)
router.message.filter(F.chat.type == "private")

SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    blocked: Mapped[bool] = mapped_column(default=False)


class Letter(Base):
    __tablename__ = "letters"
    id: Mapped[int] = mapped_column(primary_key=True)
    user_id: Mapped[int] = mapped_column(BigInteger)
    text: Mapped[str]
    due_at: Mapped[float] = mapped_column(Double, index=True)


async def remember_user(handler: Handler, message: TelegramObject, data: Data) -> Any:
    """Outer, so it sees everyone who writes in private, whichever router answers them."""
    session: AsyncSession = data["session"]
    if data["event_chat"].type == "private" and not await session.get(User, data["event_chat"].id):
        session.add(User(id=data["event_chat"].id))
        await session.commit()  # early, which is safe: a second run finds the row
    return await handler(message, data)


router.message.outer_middleware(remember_user)


@router.my_chat_member(F.chat.type == "private")
async def note_block(change: ChatMemberUpdated, session: AsyncSession) -> None:
    await session.merge(User(id=change.chat.id, blocked=change.new_chat_member.status == "kicked"))


@router.message(Command("remind"))
async def remind(
    message: Message, command: CommandObject, session: AsyncSession, clock: Clock
) -> SendMessage:
    if not (asked := re.fullmatch(r"(\d{1,5})([smhd])\s+(.+)", command.args or "", re.DOTALL)):
        return message.answer("Write it as: /remind 10m Take the cake out")
    due_at = clock.now().timestamp() + int(asked[1]) * SECONDS[asked[2]]
    session.add(Letter(user_id=message.chat.id, text=f"⏰ {asked[3]}", due_at=due_at))
    return message.answer(f"I will remind you in {asked[1]}{asked[2]}.")


@router.message(Command("broadcast"), DependHandler(require_admin))
async def broadcast(
    message: Message, command: CommandObject, session: AsyncSession, clock: Clock
) -> SendMessage:
    if not command.args:
        return message.answer("Write it as: /broadcast We open at nine")
    letters = select(User.id, literal(command.args), literal(clock.now().timestamp(), Double))
    add = insert(Letter).from_select(["user_id", "text", "due_at"], letters.where(~User.blocked))
    count = len((await session.scalars(add.returning(Letter.id))).all())
    return message.answer(f"Sending it to {count}.")


async def send_due_letters(bot: Bot, session: AsyncSession, clock: Clock) -> None:
    """Twenty a second stays under Telegram's limit of about thirty."""
    due = select(Letter).where(Letter.due_at <= clock.now().timestamp())
    for letter in await session.scalars(due.order_by(Letter.due_at, Letter.id).limit(20)):
        user = await session.get(User, letter.user_id)
        try:
            if not (user and user.blocked):
                with suppress(TelegramBadRequest):  # such as a chat that is gone
                    await bot.send_message(letter.user_id, letter.text, parse_mode=None)
        except TelegramForbiddenError:
            await session.execute(
                update(User).where(User.id == letter.user_id).values(blocked=True)
            )
        await session.delete(letter)
        await session.commit()


@router.startup()
async def start_sending(jobs: Jobs) -> None:
    jobs.every(1, send_due_letters)  # with several replicas, one of them runs it
