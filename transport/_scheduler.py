"""Notices when a job of `jobs.cron` or `jobs.later` falls due, and hands it to the lanes."""

import asyncio
import json
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from aiogram.dispatcher.event.handler import HandlerObject

from config.errors import Interrupted, one_line
from config.metrics import Metrics
from storage._schedule import CANCELLED, Schedule
from storage.database import DatabaseAway
from transport._lanes import Lanes
from transport._run import Run

logger = logging.getLogger(__name__)

LOOK_EVERY = 1  # seconds; another replica may have stored a job
MAX_AT_ONCE = 1000  # the rest stay in their table, which leaves room for updates
PAUSES = (2, 10, 60, 300)  # seconds before each further try of a job that failed


class Scheduler:
    def __init__(self, schedule: Schedule, lanes: Lanes, is_serving: Callable[[], bool]) -> None:
        self.schedule, self.lanes, self.is_serving = schedule, lanes, is_serving

    async def run(self) -> None:
        is_in_doubt = False
        while not self.lanes.engine.stopping:
            self.schedule.changed.clear()
            pause: float = LOOK_EVERY
            try:
                if is_in_doubt and self.is_serving():  # a move may have gone through unseen
                    await self.lanes.enter_left_over()
                pause, is_in_doubt = await self.start_due(), False
            except Exception as error:
                if not is_in_doubt:
                    trace = not isinstance(error, DatabaseAway)
                    logger.warning("Jobs are waiting; %s", one_line(error), exc_info=trace)
                is_in_doubt = True
            with suppress(TimeoutError):
                await asyncio.wait_for(self.schedule.changed.wait(), pause)
                # It is told of a new job just before that job's commit.
                await asyncio.sleep(0 if self.lanes.engine.stopping else 0.02)

    async def start_due(self) -> float:
        """Return the seconds until it is worth looking again."""
        await self.schedule.store_crons()
        if not self.is_serving() or not (first := await self.schedule.earliest()):
            return LOOK_EVERY
        if (left := first[0].due_at - self.schedule.now()) > 0:
            return float(min(left, LOOK_EVERY))
        if sum(each < 0 for each in self.lanes.entries) >= MAX_AT_ONCE:
            return 0.05
        for job_id, payload in (await self.schedule.move_due_to_inbox()).items():
            if job_id not in self.lanes.entries:
                self.lanes.enter(payload, json.loads(payload), may_be_known=True)
        return 0


class JobErrand:
    """What a journey runs for a job."""

    def __init__(
        self,
        schedule: Schedule,
        metrics: Metrics,
        data: Callable[..., dict[str, Any]],
        payload: str,
    ) -> None:
        self.schedule, self.metrics, self.data = schedule, metrics, data
        self.job = json.loads(payload)["job"]
        self.is_once = not self.job["key"].startswith("cron:")
        self.name = self.job["name"].removeprefix("cron:").partition(" ")[0].replace(":", ".")

    def prepare(self, run: Run) -> None:
        run.label, run.time_limit = f"The job {self.name}", math.inf

    async def call(self, run: Run) -> Any:
        if not (function := self.schedule.find(self.job["name"])):  # renamed since it fell due
            return await self.put_back(0, self.job["tries"])
        job = HandlerObject(function)
        run.start_handler(run.label, {"repeatable": False} | job.flags)
        with self.metrics.trace(run.update_id, "job", self.name):
            return await job.call(**self.data(run.db) | json.loads(self.job["arguments"]))

    async def report(self, run: Run, error: Exception) -> None:
        if isinstance(error, Interrupted):  # that is logged already
            return
        tries = self.job["tries"]
        is_cancelled = CANCELLED in (await run.record.inbox.payload_of(run.update_id) or "")
        may_retry = self.is_once and not (run.record.mark or is_cancelled) and tries < len(PAUSES)
        what = f"will be tried again in {PAUSES[tries]} s" if may_retry else "is not tried again"
        logger.error("%s failed, and %s", run.label, what, exc_info=error)
        if may_retry:
            await self.put_back(PAUSES[tries], tries + 1)

    async def put_back(self, seconds: float, tries: int) -> None:
        if self.is_once:
            row = self.job | {"tries": tries, "due_at": self.schedule.now() + seconds}
            await self.schedule.change(self.job["key"], row, replaces=False)

    def count(self, outcome: str) -> None:
        self.metrics.jobs.labels(outcome).inc()
