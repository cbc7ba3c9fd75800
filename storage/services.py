"""Everything that bot.py wires into the dispatcher, opened and closed together."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

from aiogram.fsm.storage.base import BaseStorage

import aiogram_keel
from aiogram_keel import Database, Failures, Jobs, Limiter, Metrics, Timings
from config import PROJECT
from config.clock import Clock
from config.settings import Settings
from storage.bans import Bans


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
    settings: Settings, clock: Clock, *, timings: Timings = PROJECT.timings
) -> AsyncIterator[Services]:
    async with AsyncExitStack() as stack:
        given = await stack.enter_async_context(
            aiogram_keel.open_services(settings, clock, timings=timings)
        )
        database, limiter, fsm_storage = given.database, given.limiter, given.fsm_storage
        services = Services(
            settings, clock, Metrics(), database, Bans(database), limiter, fsm_storage
        )
        services.jobs, services.failures = given.jobs, given.failures
        services.jobs.refresh(2, services.bans.reload)  # another replica may have banned someone
        yield services
