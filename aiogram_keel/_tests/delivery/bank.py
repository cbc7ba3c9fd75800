"""Handlers that are written without care, as most are. None has a natural key."""

import asyncio
import os
import signal
import uuid
from pathlib import Path

from aiogram import F, Router
from aiogram.filters import Command
from aiogram.methods import SendMessage
from aiogram.types import BufferedInputFile
from sqlalchemy import event, text

from aiogram_keel import DatabaseAway
from aiogram_keel._delivery.running.run import current_run

BANK = [__name__]
# For a process that follows one that was killed, and would wait some seconds for its leases.
BRISK = {"lease": 0.7, "claim": 0.7, "renew_every": 0.1, "first_pause": 0.01, "first_delay": 0.01}
ADD = text("""
    INSERT INTO test_balances VALUES (:user, 1)
    ON CONFLICT (user_id) DO UPDATE SET amount = test_balances.amount + 1 RETURNING amount
""")

router = Router(name="bank")


def first_time(what):
    """True once, even across restarts."""
    mark = Path(f"{what}.mark")
    return not mark.exists() and not mark.touch()


def die():
    os.kill(os.getpid(), signal.SIGKILL)


async def until_stored():
    """A polled update starts while its row is still being written."""
    run = current_run()
    await run.tracker.inbox.until_stored(run.update_id)


@router.startup()
async def open_bank(database, bot):
    async with database.transaction() as db:
        if database.writers.name == "postgresql":
            await db.execute(text("SELECT pg_advisory_xact_lock(2)"))
        columns = "user_id BIGINT PRIMARY KEY, amount INT"
        await db.execute(text(f"CREATE TABLE IF NOT EXISTS test_balances ({columns})"))

    @bot.session.middleware()
    async def around_the_answer(make_request, bot, method):
        words = method.text.split() if isinstance(method, SendMessage) else []
        trip(words, "before-answer")
        result = await make_request(bot, method)
        trip(words, "after-answer")
        return result


@router.message(Command("say"))
async def say(message, command):
    await message.answer(command.args)


@router.message(Command("add"))
async def add(message, command, session):
    await session.execute(ADD, {"user": message.chat.id})
    answer = message.answer(f"{message.chat.id} {uuid.uuid4()}")
    return answer if command.args == "returned" else await answer


@router.message(Command("receipt"))
async def receipt(message, session):
    await session.execute(ADD, {"user": message.chat.id})
    made = uuid.uuid4().hex
    return message.answer_document(BufferedInputFile(made.encode(), "receipt.txt"), caption=made)


@router.message(Command("freeze"))
async def freeze(message, session, database):
    if first_time("freeze"):
        async with (
            database.pools.own_writers.connect()
        ):  # so that no write is frozen with SQLite's lock
            os.kill(os.getpid(), signal.SIGSTOP)
    await session.execute(ADD, {"user": message.chat.id})
    return message.answer("added")


@router.message(Command("poison"))
async def poison(message, command):
    await asyncio.sleep(float(command.args))
    die()


@router.message(Command("slow"))
async def slow(message, command):
    await asyncio.sleep(float(command.args))
    await message.answer(f"slow {message.chat.id}")


STEPS = ["start", "written", "sent", "state-set", "committing", "committed"]
STEPS += ["before-answer", "after-answer"]


def trip(words, step):
    """`words` are a number, the step to trip at, and how."""
    if words[1:2] == [step] and first_time(words[0]):
        if words[2] == "kill":
            die()
        raise DatabaseAway(ConnectionResetError()) if words[2] == "away" else RuntimeError("a bug")


@router.message(Command("step"), F.text.split()[1:].as_("words"))
async def step_by_step(message, words, session, state):
    trip(words, "start")
    amount = (await session.execute(ADD, {"user": message.chat.id})).scalar()
    trip(words, "written")
    await message.answer(f"working on {words[0]}")
    trip(words, "sent")
    count = await state.get_value("count", 0) + 1
    await state.update_data(count=count)
    trip(words, "state-set")
    event.listen(session.sync_session, "before_commit", lambda _: trip(words, "committing"))
    event.listen(session.sync_session, "after_commit", lambda _: trip(words, "committed"))
    return message.answer(f"{' '.join(words)} {amount} {count} {uuid.uuid4()}")
