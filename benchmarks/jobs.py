"""python -m benchmarks.jobs: what waiting jobs cost, and what a users table's middleware costs."""

import asyncio
import statistics
import time

import uvloop
from aiogram import Bot
from sqlalchemy import insert

from benchmarks.report import markdown, spread
from bot import create_dispatcher
from examples import broadcast
from playground.conversation import Person, World, open_world, with_routers
from storage.tables import jobs

ROUNDS, IDLE_SECONDS, DUE_JOBS = 5, 3, 30


async def ping(bot: Bot) -> None:
    await bot.send_message(777, "ping")


async def measure_jobs(waiting: int) -> tuple[float, float]:
    """CPU of an idle second, and the time from `later(0)` to its message, both in ms."""
    async with open_world(create_dispatcher) as world:
        row = {"bot_id": world.settings.bot_id, "name": f"{__name__}:ping"}
        rows = [row | {"key": str(number), "due_at": 4e9 + number} for number in range(waiting)]
        async with world.services.database.transaction() as db:
            await db.execute(insert(jobs), rows)
        before = time.process_time()
        await asyncio.sleep(IDLE_SECONDS)
        idle = (time.process_time() - before) / IDLE_SECONDS
        return idle * 1000, statistics.median([await run_one(world) for _ in range(DUE_JOBS)])


async def run_one(world: World) -> float:
    sent, begun = len(world.telegram.made("sendMessage")), time.monotonic()
    await world.services.jobs.later(0, ping)
    await world.until(lambda: len(world.telegram.made("sendMessage")) > sent)
    return (world.telegram.made("sendMessage")[-1].at - begun) * 1000


async def measure_newcomers(with_table: bool) -> float:
    """How long 100 new users wait for /start, if each send takes 100 ms."""
    routers = [broadcast.router] if with_table else []
    async with open_world(with_routers(create_dispatcher, *routers)) as world:
        await world.bob.send("/start")
        world.telegram.latency = lambda call: 0.1 if call.method == "sendMessage" else 0
        begun = time.monotonic()
        await world.deliver(*(Person(world, n, "Ann").message("/start") for n in range(1, 101)))
        return (time.monotonic() - begun) * 1000


async def main() -> None:
    few, many, without, having = [], [], [], []
    for _ in range(ROUNDS):
        few.append(await measure_jobs(100))
        many.append(await measure_jobs(100_000))
        without.append(await measure_newcomers(with_table=False))
        having.append(await measure_newcomers(with_table=True))
    rows = [
        [f"{name} jobs waiting", *(spread(list(each), ".1f") for each in zip(*runs, strict=True))]
        for name, runs in (("100", few), ("100,000", many))
    ]
    print(markdown(["With", "CPU of an idle second, ms", "A due job's delay, ms"], *rows))
    print(f"\n100 newcomers, ms: {spread(without, '.0f')}; with a table {spread(having, '.0f')}")


if __name__ == "__main__":
    uvloop.run(main())
