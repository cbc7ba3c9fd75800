"""Runs the jobs of `jobs.every`. A lease for each keeps it to one process at a time."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from aiogram.dispatcher.event.handler import CallableObject

from storage import _lease
from storage._schedule import name_of, new_id
from storage._work import Work
from storage.database import DatabaseAway
from storage.jobs import Job
from storage.services import Services
from transport._lifetime import attempt, repeat, repeating

logger = logging.getLogger(__name__)


class RepeatingJobs:
    def __init__(self, services: Services, data: Callable[..., dict[str, Any]]) -> None:
        self.services, self.data = services, data
        self.ending = asyncio.Event()
        self.tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        listed = self.services.jobs.listed
        self.tasks = [asyncio.create_task(self.keep(job, listed[job])) for job in listed]

    async def stop(self) -> None:
        self.ending.set()
        if self.tasks:
            for task in (
                await asyncio.wait(self.tasks, timeout=self.services.settings.stop_timeout)
            )[1]:
                task.cancel()
            await asyncio.wait(self.tasks, timeout=0.5)

    async def keep(self, job: Job, seconds: float) -> None:
        name = name_of(job).replace(":", ".")
        database = self.services.database
        lease = _lease.Lease(database, f"{self.services.settings.bot_id}:{name}")

        async def play_round() -> None:
            work = Work(f"The job {name}")
            work.begin(database.transaction)
            await work.call_and_commit(lambda: CallableObject(job).call(**self.data(work.db)))

        async def play_if_ours() -> None:
            if await lease.is_still_ours() if lease.held else await lease.take():
                this_round = asyncio.create_task(play_round())
                lease.on_lost = this_round.cancel
                try:
                    await this_round
                except asyncio.CancelledError:
                    if lease.held:
                        raise
                except DatabaseAway:
                    raise
                except Exception as error:
                    logger.exception("The job %s failed", name)
                    self.services.metrics.jobs.labels("failed").inc()
                    self.services.metrics.announce(new_id(), "failed", error)
                else:
                    self.services.metrics.jobs.labels("done").inc()

        play_if_ours.__name__ = f"The job {name}"
        try:
            async with repeating((_lease.RENEW_EVERY, lease.renew)):
                await repeat(seconds, play_if_ours, self.ending)
        finally:
            await attempt(lease.release)
