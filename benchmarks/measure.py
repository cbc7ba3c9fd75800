"""One run of one bot: start it, send a burst, then a steady stream, and check its work."""

import asyncio
import re
import statistics
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil
from sqlalchemy import func, select

from aiogram_keel import Database
from aiogram_keel._playground.simulator import Simulator, open_simulator
from aiogram_keel._storage.tables import updates as inbox
from benchmarks.workload import MIX, Workload
from storage import tables
from tests.processes import BotProcess
from tests.servers import ROOT, Postgres, Redis, free_port, until

Figures = dict[str, float]

WARM_UP = 200
STEADY_RATE = 100


@dataclass
class Contender:
    name: str
    script: str = "bot.py"
    env: dict[str, str] = field(default_factory=dict)
    replicas: int = 0  # 0 polls; 2 takes PostgreSQL and Redis


@dataclass
class Run:
    telegram: Simulator
    folder: Path
    bots: list[BotProcess]
    database_url: str
    start_seconds: float


@asynccontextmanager
async def open_run(contender: Contender) -> AsyncIterator[Run]:
    async with AsyncExitStack() as stack:
        # Not the system's temporary folder, which may be in memory.
        (ROOT / "data").mkdir(exist_ok=True)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=ROOT / "data")))
        telegram = await stack.enter_async_context(open_simulator())
        env = {"RATE_LIMIT": "off", "WEEKEND_DAYS": "none", "PYTHONPATH": str(ROOT)}
        env |= {"DATABASE_URL": f"sqlite:///{folder}/bot.db", **contender.env}
        if contender.replicas > 1:
            postgres, redis = Postgres(durable=True), Redis()
            stack.callback(postgres.close)
            stack.callback(redis.stop)
            env |= {"DATABASE_URL": postgres.create_database(), "REDIS_URL": redis.url}
        places: list[dict[str, Any]] = []
        for port in [free_port() for _ in range(contender.replicas)]:
            telegram.queue.backends.append(f"http://127.0.0.1:{port}/hook")
            places.append({"PORT": str(port), "WEBHOOK_URL": "http://127.0.0.1/hook"})
        command, started = [sys.executable, str(ROOT / contender.script)], time.monotonic()
        settings: list[dict[str, Any]] = [env | place for place in places or [{}]]
        bots = [BotProcess(telegram, folder, command=command, **each) for each in settings]
        for bot in bots:
            stack.callback(bot.kill)
        if contender.replicas:
            await asyncio.gather(*(bot.says() for bot in bots))
        else:
            await until(lambda: telegram.queue.last_poll[1])
        yield Run(telegram, folder, bots, env["DATABASE_URL"], time.monotonic() - started)


async def measure(contender: Contender, updates: int, steady_seconds: int) -> Figures:
    async with open_run(contender) as run:
        telegram, bots = run.telegram, run.bots
        work = Workload(telegram)
        figures = {"start": run.start_seconds}

        async def send(count: int, interval: float = 0) -> float:
            work.delays.clear()
            begun = time.monotonic()
            for number, kind in enumerate(work.kinds(count)):
                if interval:
                    await asyncio.sleep(begun + number * interval - time.monotonic())
                work.push(kind)
            pushed = time.monotonic()  # a burst is all queued before the bot can see any of it
            await until(lambda: not work.owed and not telegram.queue, seconds=600)
            await asyncio.sleep(0.3)  # the last writes count as CPU too
            return work.last_reply - pushed

        def cpu_seconds() -> float:
            return sum(sum(psutil.Process(bot.process.pid).cpu_times()[:2]) for bot in bots)

        await send(WARM_UP)
        cpu_before = cpu_seconds()
        figures["rate"] = updates / await send(updates)
        figures["cpu"] = (cpu_seconds() - cpu_before) / updates * 1e6
        if steady_seconds:
            count, cpu_before = STEADY_RATE * steady_seconds, cpu_seconds()
            await send(count, 1 / STEADY_RATE)
            figures["steady cpu"] = (cpu_seconds() - cpu_before) / count * 1e6
            percentiles = statistics.quantiles(work.delays, n=100)
            figures |= {"p50": percentiles[49] * 1000, "p99": percentiles[98] * 1000}
        figures["memory"] = sum(peak_megabytes(bot.process.pid) for bot in bots)
        if work.wrong:
            raise RuntimeError(f"{contender.name} gave a wrong reply: {work.wrong[0]}")
        if contender.script == "bot.py":
            await require_rows(run.database_url, work.total)
        return figures


def peak_megabytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


async def require_rows(url: str, updates: int) -> None:
    database = Database(url)
    expected = [
        (select(func.count()).select_from(tables.throws), updates // len(MIX)),
        (select(func.sum(tables.scores.c.throws)), updates // len(MIX)),
        (select(func.count()).select_from(tables.checkins), updates // len(MIX)),
        (select(func.count()).where(inbox.c.finished), updates),
    ]
    try:
        async with database.reading() as connection:
            for query, count in expected:
                if (found := await connection.scalar(query)) != count:
                    raise RuntimeError(f"{found} rows instead of {count}: {query}")
    finally:
        await database.close()
