"""A streamed answer to any question, for one credit. /stop ends it.

`think` is scripted. For a real model, put this in its place, with `client = openai.AsyncOpenAI()`:

    asked = [{"role": "user", "content": question}]
    async for chunk in await client.chat.completions.create(model=..., messages=asked, stream=True):
        yield chunk.choices[0].delta.content or ""

It leaves out selling credits (see shop.py) and remembering the conversation. An answer that a
restart cuts short stays paid for. This has tables: run `make migration` after copying it.
"""

import asyncio
from collections.abc import AsyncIterator

from aiogram import F, Router
from aiogram.filters import Command
from aiogram.fsm.context import FSMContext
from aiogram.types import Message
from sqlalchemy import BigInteger, update
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from answers import answer_long
from storage.database import Transaction

router = Router(name=__name__)
router.message.filter(F.chat.type == "private")

FREE_CREDITS = 3


class Base(DeclarativeBase):
    pass


class Account(Base):
    __tablename__ = "accounts"
    user_id: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    credits: Mapped[int]


async def think(question: str) -> AsyncIterator[str]:
    script = f"You asked: {question}\n\nThis answer is **scripted**, and comes word by word."
    for word in script.split(" "):
        await asyncio.sleep(0.25)
        yield f"{word} "


async def add_credits(db: Transaction, user_id: int, amount: int) -> bool:
    """One statement, so that two questions at once cannot both spend the last credit."""
    new = db.database.insert(Account).values(user_id=user_id, credits=FREE_CREDITS)
    await db.execute(new.on_conflict_do_nothing())
    change = update(Account).where(Account.user_id == user_id, Account.credits + amount >= 0)
    change = change.values(credits=Account.credits + amount)
    is_changed = bool((await db.execute(change.returning(Account.credits))).first())
    await db.commit()  # frees the write lock, and from here on the update never runs again
    return is_changed


@router.message(Command("stop"))
async def stop(message: Message, state: FSMContext, raw_state: str | None) -> None:
    if raw_state and raw_state.startswith("answering"):
        await state.set_state(None)
    else:
        await message.answer("There is nothing to stop.")


async def is_in_no_other_dialog(_message: Message, raw_state: str | None) -> bool:
    return raw_state is None or raw_state.startswith("answering")


@router.message(F.text.as_("question"), ~F.text.startswith("/"), is_in_no_other_dialog)
async def ask(message: Message, question: str, state: FSMContext, db: Transaction) -> None:
    if not await add_credits(db, message.chat.id, -1):
        await message.answer("You have no credits left.")
        return
    mine = f"answering {message.message_id}"  # /stop or a newer question changes it

    async def until_stopped() -> AsyncIterator[str]:
        async for piece in think(question):
            if await state.get_state() != mine:
                yield "\n\n(stopped)"
                return
            yield piece

    await state.set_state(mine)
    try:
        await answer_long(message, until_stopped(), markup="markdown")
    except Exception:
        await add_credits(db, message.chat.id, +1)
        raise
    finally:
        if await state.get_state() == mine:
            await state.set_state(None)
