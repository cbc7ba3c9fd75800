"""A streamed answer to any question, for one credit. The stop button or /stop ends it.

`think` is scripted. For a real model, put this in its place, with `client = openai.AsyncOpenAI()`:

    asked = [{"role": "user", "content": question}]
    async for chunk in await client.chat.completions.create(model=..., messages=asked, stream=True):
        yield chunk.choices[0].delta.content or ""

It leaves out selling credits (see shop.py) and remembering the conversation. This has tables: run
`make migration` after copying it.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace

from aiogram import F, Router
from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.filters import Command
from aiogram.fsm.context import FSMContext
from aiogram.types import ErrorEvent, Message
from sqlalchemy import BigInteger, delete, insert, update
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from aiogram_keel import Transaction, answer_long

router = Router(name=__name__)
router.message.filter(F.chat.type == "private")

FREE_CREDITS = 3
# Telegram cuts a long paste into messages of about this length, which come a moment apart.
FULL_MESSAGE, PASTE_SECONDS = 3900, 4


class Base(DeclarativeBase):
    pass


class Account(Base):
    __tablename__ = "accounts"
    user_id: Mapped[int] = mapped_column(BigInteger, primary_key=True, autoincrement=False)
    credits: Mapped[int]


class Question(Base):
    """One that is paid for, and not yet answered."""

    __tablename__ = "open_questions"
    user_id: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    message_id: Mapped[int] = mapped_column(BigInteger, primary_key=True)


async def think(question: str) -> AsyncIterator[str]:
    script = f"You asked: {question}\n\nThis answer is **scripted**, and comes word by word."
    for word in script.split(" "):
        await asyncio.sleep(0.25)
        yield f"{word} "


async def until(
    is_stopped: Callable[[], Awaitable[bool]], pieces: AsyncIterator[str]
) -> AsyncIterator[str]:
    """It also looks while the model is silent, and then cancels the wait for it."""

    async def watch(limit: asyncio.Timeout) -> None:
        while not await is_stopped():
            await asyncio.sleep(0.2)
        limit.reschedule(0)

    while True:
        try:
            async with asyncio.timeout(None) as limit:
                watching = asyncio.create_task(watch(limit))
                piece = await anext(pieces)
        except StopAsyncIteration:
            return
        except TimeoutError:
            if not limit.expired():
                raise
        finally:
            watching.cancel()
        if limit.expired() or await is_stopped():
            return
        yield piece


async def add_credits(db: Transaction, user_id: int, amount: int, message_id: int = 0) -> bool:
    """One statement, so that two questions at once cannot both spend the last credit."""
    new = db.database.insert(Account).values(user_id=user_id, credits=FREE_CREDITS)
    await db.execute(new.on_conflict_do_nothing())
    change = update(Account).where(Account.user_id == user_id, Account.credits + amount >= 0)
    change = change.values(credits=Account.credits + amount)
    is_changed = bool((await db.execute(change.returning(Account.credits))).first())
    if is_changed and message_id:
        await db.execute(insert(Question).values(user_id=user_id, message_id=message_id))
    await db.commit()  # frees the write lock, and from here on the update never runs again
    return is_changed


async def close(db: Transaction, message: Message, is_answered: bool) -> None:
    gone = delete(Question).filter_by(user_id=message.chat.id, message_id=message.message_id)
    if (await db.execute(gone.returning(Question.user_id))).first() and not is_answered:
        await add_credits(db, message.chat.id, +1)


def topic_of(message: Message, state: FSMContext) -> FSMContext:
    """A state for each topic, apart from the user's other dialogs."""
    key = replace(state.key, thread_id=message.message_thread_id, destiny="assistant")
    return FSMContext(state.storage, key)


@router.message(Command("stop"))
async def stop(message: Message, state: FSMContext, raw_state: str | None = None) -> None:
    if await (topic := topic_of(message, state)).get_state() or await topic.get_data():
        await topic.clear()
    else:
        await message.answer("There is nothing to stop.")


async def is_in_no_other_dialog(_message: Message, raw_state: str | None) -> bool:
    return raw_state is None


@router.message(F.text.as_("question"), ~F.text.startswith("/"), is_in_no_other_dialog)
async def ask(message: Message, question: str, state: FSMContext, db: Transaction) -> None:
    topic, is_cut = topic_of(message, state), len(question) >= FULL_MESSAGE
    gap = "\n" * (is_cut and len(question) < 4096)  # it was cut at a space, which is gone
    question = await topic.get_value("paste", "") + question + gap
    if is_cut:
        await topic.set_data({"paste": question})
        await asyncio.sleep(PASTE_SECONDS)
        if await topic.get_value("paste") != question:
            return  # its rest has come and asks the whole question, or /stop has
    await topic.set_data({})
    if not await add_credits(db, message.chat.id, -1, message.message_id):
        await message.answer("You have no credits left.")
        return
    mine = f"answering {message.message_id}"  # /stop or a newer question changes it

    async def is_stopped() -> bool:
        return await topic.get_state() != mine

    await topic.set_state(mine)
    try:
        sent = await answer_long(message, until(is_stopped, think(question)), markup="markdown")
    finally:
        if is_still_mine := await topic.get_state() == mine:
            await topic.set_state(None)
    if sent.stopped or not (sent and is_still_mine):
        await message.answer("(stopped)" if sent else "There was no answer, so that was free.")
    await close(db, message, is_answered=bool(sent))


@router.errors(F.update.message.text, F.update.message.as_("message"))
async def give_back(_error: ErrorEvent, message: Message, db: Transaction) -> None:
    """After a bug, a time-out or a restart."""
    await close(db, message, is_answered=False)
    await db.commit()
    raise SkipHandler  # the next error handler apologises
