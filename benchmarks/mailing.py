"""python -m benchmarks.mailing [ROUNDS]: what a mailing does to a deploy, a reminder and people."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

import uvloop
from aiogram import Bot, Router
from aiogram.filters import Command
from aiogram.types import Message
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncSession

from aiogram_keel._playground.conversation import with_routers
from aiogram_keel.testing import Person, World, open_world
from benchmarks.jobs import ping, sent
from benchmarks.report import markdown, spread
from bot import create_dispatcher

USERS, QUIET_JOBS = range(1001, 1601), 100_000
router = Router()
ran: list[int] = []


async def write(session: AsyncSession, user: int) -> None:
    await session.execute(text("INSERT INTO credits VALUES (:user)"), {"user": user})


async def commit_and_send(bot: Bot, session: AsyncSession, user: int) -> None:
    await write(session, user)
    await session.commit()
    await bot.send_message(user, "credited")


async def write_and_send(bot: Bot, session: AsyncSession, user: int) -> None:
    await write(session, user)
    await bot.send_message(user, "credited")


async def send_nothing(user: int) -> None:
    ran.append(user)


@router.message(Command("buy"))
async def buy(message: Message, session: AsyncSession) -> None:
    await write(session, 0)


@asynccontextmanager
async def mailing(job: Callable[..., Any], users: range = USERS) -> AsyncIterator[World]:
    async with open_world(with_routers(create_dispatcher, router), rate_limit="off") as world:
        world.telegram.flood_limits = True
        for user in USERS:
            world.telegram.introduce(Person(world, user, "Ann").user)
        async with world.services.database.transaction() as db:
            await db.execute(text("CREATE TABLE credits (user_id INT)"))
            for user in users:
                await world.services.jobs.later(3600, job, user=user)
        world.clock.advance(hours=1)
        yield world


async def count_unsent(world: World) -> int:
    committed = await world.services.database.transaction().execute(text("SELECT * FROM credits"))
    return len(committed.all()) - sum(call.params["text"] == "credited" for call in sent(world))


async def measure_stops() -> dict[str, float]:
    async with mailing(commit_and_send) as world:
        await world.until(lambda: len(sent(world)) >= 150)
        at_a_kill, asked = await count_unsent(world), time.monotonic()
        await world.services.jobs.later(0, ping)
        await world.bob.wait_for("ping", seconds=120)
        waited = time.monotonic() - asked
        await world.restart()
        await world.until(lambda: len(sent(world)) > len(USERS), 120)
        return {
            "Committed and unsent, as a kill would leave them": at_a_kill,
            "Left unsent by a deploy": await count_unsent(world),
            "Another function's job waits, s": waited,
            "Refusals": len(world.telegram.made("sendMessage")) - len(sent(world)),
        }


async def measure_writes() -> dict[str, float]:
    async def chatter() -> None:
        for user in USERS[::-1]:
            world.telegram.push(Person(world, user, "Ann").message("/start"))
            await asyncio.sleep(1 / 28)

    async with mailing(write_and_send) as world:
        replies, slowest = asyncio.create_task(chatter()), 0.0
        for _ in range(30):
            asked = time.monotonic()
            await world.bob.send("/buy")
            slowest = max(slowest, time.monotonic() - asked)
            await asyncio.sleep(0.2)
        replies.cancel()
        return {"Slowest write of a person, beside 28 replies a second, s": slowest}


async def measure_quiet() -> dict[str, float]:
    ran.clear()
    async with mailing(send_nothing, range(QUIET_JOBS)) as world:
        begun = time.monotonic()
        await world.until(lambda: len(ran) == QUIET_JOBS, 1800)
        return {f"{QUIET_JOBS:,} jobs that send nothing, s": time.monotonic() - begun}


async def main(rounds: int) -> None:
    runs = [
        await measure_stops() | await measure_writes() | await measure_quiet()
        for _ in range(rounds)
    ]
    rows = ([name, spread([run[name] for run in runs], ".2f")] for name in runs[0])
    print(markdown([f"With {len(USERS)} jobs", "Measured"], *rows))


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]) if sys.argv[1:] else 3))
