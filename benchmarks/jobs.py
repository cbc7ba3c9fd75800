"""python -m benchmarks.jobs: what waiting jobs, a crowd of due jobs and a users table cost."""

import asyncio
import statistics
import time

import uvloop
from aiogram import Bot
from sqlalchemy import insert

from aiogram_keel._playground.conversation import with_routers
from aiogram_keel._playground.simulator import Call
from aiogram_keel._storage.tables import jobs
from aiogram_keel.testing import Person, World, open_world
from benchmarks.report import markdown, spread
from bot import create_dispatcher
from examples import broadcast

ROUNDS, IDLE_SECONDS, DUE_JOBS = 5, 3, 30


async def ping(bot: Bot, chat: int = 777) -> None:
    await bot.send_message(chat, "ping")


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
    before, begun = len(sent(world)), time.monotonic()
    await world.services.jobs.later(0, ping)
    await world.until(lambda: len(sent(world)) > before)
    return (sent(world)[-1].at - begun) * 1000


async def measure_crowd() -> tuple[float, float, float]:
    """300 jobs at once: their refusals, the slowest of a bystander's replies in ms, and seconds."""
    async with open_world(create_dispatcher, rate_limit="off") as world:
        world.telegram.flood_limits = True
        for chat in range(1001, 1301):
            world.telegram.introduce(Person(world, chat, "Ann").user)
            await world.services.jobs.later(3600, ping, chat=chat)
        world.clock.advance(hours=1)
        begun, delays = time.monotonic(), []
        while sum(call.params["text"] == "ping" for call in sent(world)) < 300:
            asked = time.monotonic()
            await world.bob.send("/start")
            delays.append(time.monotonic() - asked)
            await asyncio.sleep(1.1)
        refusals = len(world.telegram.made("sendMessage")) - len(sent(world))
        return refusals, max(delays) * 1000, sent(world)[-1].at - begun


def sent(world: World) -> list[Call]:
    return [call for call in world.telegram.made("sendMessage") if call.result]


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
    few, many, without, having, crowds = [], [], [], [], []
    for _ in range(ROUNDS):
        few.append(await measure_jobs(100))
        many.append(await measure_jobs(100_000))
        crowds.append(await measure_crowd())
        without.append(await measure_newcomers(with_table=False))
        having.append(await measure_newcomers(with_table=True))
    rows = [
        [f"{name} jobs waiting", *(spread(list(each), ".1f") for each in zip(*runs, strict=True))]
        for name, runs in (("100", few), ("100,000", many))
    ]
    print(markdown(["With", "CPU of an idle second, ms", "A due job's delay, ms"], *rows))
    figures = (spread(list(each), ".0f") for each in zip(*crowds, strict=True))
    print("\n300 jobs at once: {} refusals; the slowest reply, ms: {}; s: {}".format(*figures))
    print(f"\n100 newcomers, ms: {spread(without, '.0f')}; with a table {spread(having, '.0f')}")


if __name__ == "__main__":
    uvloop.run(main())
