"""A handler that does whatever its message says, step by step, and notes each in a file."""

import asyncio
import os
import signal

from aiogram import Router
from aiogram.filters import Command
from sqlalchemy import text

from storage.database import DatabaseAway
from tests.delivery.bank import die, first_time
from tests.delivery.careless import note

WRITE = text("INSERT INTO test_writes VALUES (:chat, :place)")

router = Router(name="programs")


@router.message.middleware()
async def record_last_seen(handler, message, data):
    await data["session"].execute(WRITE, {"chat": 0, "place": 0})
    await data["session"].commit()
    return await handler(message, data)


@router.message(Command("run"))
async def run(message, command, session):
    chat = message.chat.id
    note(f"{chat} start")
    for place, step in enumerate(command.args.split()):
        match step:
            case "write":
                await session.execute(WRITE, {"chat": chat, "place": place})
            case "commit":
                await session.commit()
            case "send" | "429" | "502" | "stop-in-wait":  # the test refuses these three
                await message.answer(f"{step} {place}")
            case "ten":
                for number in range(10):
                    await message.answer(f"{step} {place} {number}")
            case "call":
                note(f"{chat} call {place}")
            case "sleep":
                await asyncio.sleep(0.06)
            case "raise":
                raise ValueError("a bug")
            case "outage" if first_time(f"{chat}-{place}"):
                raise DatabaseAway(ConnectionResetError())
            case "kill" if first_time(f"{chat}-{place}"):
                die()
            case "stop" if first_time(f"{chat}-{place}"):
                os.kill(os.getpid(), signal.SIGTERM)
                await asyncio.Event().wait()
    return message.answer("done")
