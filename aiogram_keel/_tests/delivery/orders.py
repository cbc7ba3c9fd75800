"""A shop that has a bug until the file `fixed.mark` is there."""

import asyncio
from pathlib import Path

from aiogram import Router
from aiogram.filters import Command
from sqlalchemy import event, text

from aiogram_keel._tests.delivery.bank import die, first_time
from aiogram_keel._tests.delivery.careless import note

router = Router(name="orders")


def is_fixed():
    return Path("fixed.mark").exists()


@router.startup()
async def open_shop(database):
    async with database.transaction() as db:
        await db.execute(text("CREATE TABLE IF NOT EXISTS test_orders (user_id BIGINT)"))


@router.message(Command("order"))
async def order(message, command, session):
    await session.execute(text("INSERT INTO test_orders VALUES (:id)"), {"id": message.chat.id})
    if not is_fixed():
        raise KeyError(command.args)
    if command.args == "and die" and first_time("order"):
        die()
    return message.answer("Ordered")


@router.message(Command("doom"))
async def doom(message, command, session):
    if first_time("doom"):
        event.listen(session.sync_session, command.args, lambda _: die())
    raise KeyError


@router.errors()
async def write_it_down(event, session):
    """So that the commit which keeps the failure is this session's."""
    await session.execute(text("DELETE FROM test_orders WHERE user_id = 0"))
    await event.update.message.answer("Sorry")


async def charge(bot, user, cents):
    note("tried")
    if not is_fixed():
        raise ConnectionRefusedError("The billing service is down")
    await bot.send_message(user, f"Charged {cents}")


@router.message(Command("bill"))
async def bill(message, jobs):
    await jobs.later(0, charge, user=message.chat.id, cents=995)


@router.message(Command("nap"))
async def nap(message):
    await asyncio.sleep(3600)
