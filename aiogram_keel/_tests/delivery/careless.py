"""Handlers as a fork's owner writes them. They run here and on plain aiogram alike.

Each notes what it does in a file, which outlives a kill.
"""

import asyncio
import os
import time
from contextlib import suppress
from pathlib import Path

from aiogram import Bot, Dispatcher, Router
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.exceptions import TelegramAPIError, TelegramRetryAfter
from aiogram.filters import Command
from aiogram.methods import SendGift
from aiogram.types import BufferedInputFile
from sqlalchemy import text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

from aiogram_keel._tests.delivery.bank import die, first_time, until_stored

DEBIT = text("INSERT INTO test_debits VALUES (1)")

router = Router(name="careless")


def note(what):
    with Path("notes.txt").open("a") as file:
        print(what, file=file)


async def work():
    """For as long as the test likes, which is how it sees who must wait for it."""
    note("working")
    while not Path("enough.mark").exists():
        await asyncio.sleep(0.05)


@router.message(Command("pay"))
async def pay(message, session):
    note("provider called")
    await session.execute(DEBIT)
    await message.answer("paid")


@router.message(Command("debit"))
async def debit(message, command, session):
    await session.execute(DEBIT)
    await session.commit()
    if command.args == "and work":
        await work()
    elif first_time("debit"):
        await work()
        die()
    await message.answer("debited")


@router.message(Command("second"))
async def debit_in_a_second_session(message, session):
    async with async_sessionmaker(session.bind).begin() as second:
        await second.execute(DEBIT)
    if first_time("second"):
        die()


@router.message(Command("engine"))
async def debit_on_an_engine_of_its_own(message):
    url = os.environ["DATABASE_URL"].partition("?")[0].replace("sqlite:", "sqlite+aiosqlite:")
    engine = create_async_engine(url.replace("postgresql:", "postgresql+asyncpg:"))
    async with engine.begin() as connection:
        await connection.execute(DEBIT)
    if first_time("engine"):
        die()


@router.message(Command("gift"))
async def gift(message, command, bot, session):
    if command.args == "after a write":
        await session.execute(DEBIT)
    call = SendGift(user_id=message.chat.id, gift_id="1")
    return call if command.args == "returned" else await bot(call)


@router.message(Command("block"))
async def block(message, command, session, database):
    await until_stored()
    while database.pools.own_writers.pool.checkedout():  # a lock of its own would keep others out
        await asyncio.sleep(0.001)
    note("blocking")
    time.sleep(float(command.args) * first_time("block"))
    await session.execute(DEBIT)
    return message.answer("unblocked")


@router.message(Command("loop"))
async def loop(message, command, bot, session):
    if command.args:
        await session.execute(DEBIT)
    for user in range(1, 401):
        if user == 101 and first_time("loop"):
            die()
        await bot.send_message(user, "news")


@router.message(Command("think"))
async def think(message, state):
    await state.set_state("thinking")
    note("working")
    while await state.get_state() == "thinking":
        await asyncio.sleep(0.05)
    await message.answer("stopped")


@router.message(Command("stop"))
async def stop(message, state):
    await state.clear()


@router.message(Command("work"))
async def long_work(message, command, session):
    if command.args:
        await session.execute(DEBIT)
    await work()


@router.message(Command("ping"))
async def ping(message):
    await message.answer("pong")


@router.pre_checkout_query()
async def check_out(query):
    await query.answer(ok=True)


@router.message(Command("progress"))
async def progress(message):
    sent = await message.answer("0%")
    with suppress(TelegramRetryAfter):
        await sent.edit_text("50%")
    await message.answer("100%")


@router.message(Command("photo"))
async def photo(message):
    try:
        await message.answer_photo("https://example.org/photo.png")
    except TelegramAPIError:
        await message.answer("no photo")


@router.message(Command("upload"))
async def upload(message, bot):
    with suppress(TelegramAPIError):
        await bot(message.answer_document(BufferedInputFile(b"a", "a.txt")), request_timeout=1)
    await message.answer("over")


def run_on_plain_aiogram():
    """With a session for each update, as the tutorials have it."""
    url = os.environ["DATABASE_URL"].replace("sqlite:", "sqlite+aiosqlite:")
    sessions, dp = async_sessionmaker(create_async_engine(url)), Dispatcher()

    @dp.update.outer_middleware()
    async def with_session(handler, update, data):
        async with sessions() as data["session"]:
            result = await handler(update, data)
            await data["session"].commit()
            return result

    dp.include_router(router)
    api = TelegramAPIServer.from_base(os.environ["TELEGRAM_API_URL"])
    dp.startup.register(lambda: print("Running as plain aiogram"))
    dp.run_polling(Bot(os.environ["BOT_TOKEN"], AiohttpSession(api=api)))
