"""Runs the jobs of `jobs.every`. A lease for each keeps it to one process at a time."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from aiogram.dispatcher.event.handler import HandlerObject

from ... import _sentry
from ..._project import get_logger
from ..._storage.database import DatabaseAway, unit_of
from ..._storage.queues.functions import Job, name_of
from ..._storage.queues.kept import ROUND, Kept
from ..._storage.queues.lease import Lease
from ..._storage.queues.schedule import Round, new_id
from ..._storage.services import Services
from ..._storage.work import Work
from ..api.facts import Facts, name_misspelt_argument
from ..failing.keeping import describe, is_worth_keeping, record_of
from ..process.lifetime import attempt, repeating

logger = get_logger("transport.repeating")


class RepeatingJobs:
    def __init__(self, services: Services, kept: Kept, data: Callable[..., dict[str, Any]]) -> None:
        self.services, self.kept, self.data = services, kept, data
        self.schedule, self.ending = services.jobs.schedule, asyncio.Event()
        self.tasks: list[asyncio.Task[None]] = []
        self.asked: set[str] = set()  # the jobs whose failure is to be retried

    def start(self) -> None:
        listed = self.services.jobs.listed
        self.tasks = [asyncio.create_task(self.keep(job, listed[job])) for job in listed]

    def ask(self, name: str) -> bool:
        """Return whether there is such a job."""
        self.asked.add(name)
        return name in {name_of(job).replace(":", ".") for job in self.services.jobs.listed}

    async def stop(self) -> None:
        self.ending.set()
        for timer in self.schedule.rounds.values():
            timer.wake.set()
        if self.tasks:
            _, late = await asyncio.wait(self.tasks, timeout=self.services.settings.stop_timeout)
            for task in late:
                task.cancel()
            await asyncio.wait(self.tasks, timeout=0.5)

    async def keep(self, job: Job, seconds: float) -> None:
        """Whoever takes the lease runs the job at once, so a deploy makes it miss no run."""
        name, is_failing = name_of(job).replace(":", "."), False
        lease = Lease(self.services.database, f"{self.services.settings.bot_id}:{name}")
        timings = self.services.database.timings
        now, timer = self.schedule.now, self.schedule.rounds.setdefault(name, Round())
        keeper = asyncio.current_task()

        def is_stopped() -> bool:
            return bool(keeper and keeper.cancelling()) or not lease.held

        async def play_if_ours() -> None:
            if not (await lease.is_still_ours() if lease.held else await lease.take()):
                timer.due_at = None
                self.asked.discard(name)
            elif now() >= (timer.due_at or 0) or name in self.asked:
                this_round = asyncio.create_task(self.play(job, name, is_stopped))
                lease.on_lost, timer.due_at = this_round.cancel, None
                try:
                    await this_round
                except asyncio.CancelledError:
                    if lease.held:
                        raise
                timer.due_at = now() + seconds
            else:  # the clock may have been put back
                timer.due_at = min(timer.due_at or 0, now() + seconds)

        play_if_ours.__name__ = f"The job {name}"
        try:
            async with repeating((timings.renew_every, lease.renew)):
                while not self.ending.is_set():
                    timer.wake.clear()
                    is_failing = await attempt(play_if_ours, quietly=is_failing)
                    left = timer.due_at - now() if timer.due_at else timings.renew_every
                    with suppress(TimeoutError):
                        async with asyncio.timeout(min(seconds if is_failing else left, 1)):
                            await timer.wake.wait()
        finally:
            await attempt(lease.release)

    async def play(self, job: Job, name: str, is_stopped: Callable[[], bool]) -> None:
        work, handler = Work(f"The job {name}", is_background=True), HandlerObject(job)
        metrics, work_id = self.services.metrics, new_id()
        unit = unit_of(self.services.database.transaction())
        try:
            with metrics.trace(work_id, "round", name), work.opened(unit):
                if name in self.asked:
                    work.db.defer(self.kept.settle_rounds, name)
                await work.perform(lambda: handler.call(**self.data(work.db)), is_stopped)
        except Exception as error:
            name_misspelt_argument(error)
            logger.exception("The job %s failed", name)
            metrics.jobs.labels("failed").inc()
            metrics.announce(work_id, "failed", error)
            is_a_bug = is_worth_keeping(error) and not handler.flags.get("expected")
            if is_a_bug or name in self.asked:
                _sentry.report(error)
                await self.keep_failure(job, name, error, work.has_committed)
        else:
            metrics.jobs.labels("done").inc()
            metrics.announce(work_id, "done")
            if work.logged and not handler.flags.get("expected"):
                logged = next(iter(work.logged.values()))
                await self.keep_failure(job, name, logged, marked=False, returned=True)
        self.asked.discard(name)

    async def keep_failure(
        self, job: Job, name: str, error: Exception, marked: bool, **details: Any
    ) -> None:
        failure = describe(self.kept, error, name, **details)
        raw = {"update_id": 0, "job": {"key": ROUND, "name": name_of(job), "arguments": "{}"}}
        token = ROUND + failure["cause"]
        row = record_of(self.kept, failure, token, raw, Facts("job"), marked=marked)
        if name in self.asked:
            row |= {"note": "it has failed again", "tried_at": time.time()}
        while not self.ending.is_set():
            with suppress(DatabaseAway):
                async with self.services.database.transaction(urgent=True) as db:
                    await self.kept.settle_rounds(db, [name])
                    return await self.kept.store(db, [row])
            await asyncio.sleep(1)
        return None
