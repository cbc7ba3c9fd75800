"""Everything that bot.py wires into the dispatcher, opened and closed together."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

from aiogram.fsm.storage.base import BaseStorage

from config._timings import USUAL, Timings
from config.clock import Clock
from config.metrics import Metrics
from config.settings import Settings
from storage._machinery.fsm.changes import Lifetime
from storage._machinery.fsm.stores import DatabaseStorage, SharedStorage
from storage._machinery.queues.kept import Kept
from storage._machinery.queues.schedule import Schedule
from storage.bans import Bans
from storage.database import Database
from storage.failures import Failures
from storage.jobs import Jobs
from storage.limits import Limiter, SharedLimiter
from storage.migrations import migrate


@dataclass
class Services:
    settings: Settings
    clock: Clock
    metrics: Metrics
    database: Database
    bans: Bans
    limiter: Limiter
    fsm_storage: BaseStorage
    jobs: Jobs = field(default_factory=Jobs)
    failures: Failures = field(init=False, repr=False, compare=False)  # open_services sets it


@asynccontextmanager
async def open_services(
    settings: Settings, clock: Clock, *, timings: Timings = USUAL
) -> AsyncIterator[Services]:
    await migrate(settings.database_url, timings=timings)
    async with AsyncExitStack() as stack:
        database = Database(
            settings.database_url, foreign_keys=settings.foreign_keys, timings=timings
        )
        stack.push_async_callback(database.close)
        limiter, lifetime = Limiter(clock), Lifetime(settings.fsm_days, clock)
        fsm_storage: BaseStorage = DatabaseStorage(database, lifetime)
        if settings.redis_url:
            from storage._machinery.redis_link import RedisLink  # an extra

            link = RedisLink(settings.redis_url, settings.bot_id)
            stack.push_async_callback(link.redis.aclose)
            limiter, fsm_storage = SharedLimiter(clock, link), SharedStorage(link, lifetime)
            with link._unless_away():  # noqa: SLF001
                await link._probe()  # noqa: SLF001
        services = Services(
            settings, clock, Metrics(), database, Bans(database), limiter, fsm_storage
        )
        services.jobs.schedule = Schedule(database, clock, settings.bot_id)
        services.failures = Failures(Kept(services.jobs.schedule, settings), fsm_storage)
        yield services
