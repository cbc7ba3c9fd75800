"""What handlers can take by name, opened and closed together. A project can add its own."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from aiogram.fsm.storage.base import BaseStorage

from .._clock import Clock
from .._metrics import Metrics
from .._project import get_logger
from .._settings.model import Settings
from .._timings import USUAL, Timings
from .database import Database
from .failures import Failures
from .fsm.changes import Lifetime
from .fsm.stores import DatabaseStorage, SharedStorage
from .jobs import Jobs
from .limits import Limiter, SharedLimiter
from .migrations import migrate
from .queues.kept import Kept
from .queues.schedule import Schedule

logger = get_logger("storage.services")


@dataclass
class Services:
    settings: Settings
    clock: Clock
    metrics: Metrics
    database: Database
    limiter: Limiter
    fsm_storage: BaseStorage
    jobs: Jobs
    failures: Failures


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
            from .redis_link import RedisLink  # an extra

            link = RedisLink(settings.redis_url, settings.bot_id)
            stack.push_async_callback(link.redis.aclose)
            limiter, fsm_storage = SharedLimiter(clock, link), SharedStorage(link, lifetime)
            with link.unless_away():
                await link.probe()
                if warning := await link.eviction_warning():
                    logger.warning(warning)
        jobs = Jobs()
        jobs.schedule = Schedule(database, clock, settings.bot_id)
        failures = Failures(Kept(jobs.schedule, settings), fsm_storage)
        yield Services(settings, clock, Metrics(), database, limiter, fsm_storage, jobs, failures)
