"""Notices when a job of `jobs.cron` or `jobs.later` falls due, or a retry is asked for.

It moves either to the inbox, and hands it to the lanes. Rule 7: they wait here, before they start,
and not after they have written.
"""

import asyncio
import json
import math
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from aiogram.dispatcher.event.handler import HandlerObject
from aiogram.exceptions import TelegramAPIError

from ..._errors import Interrupted, one_line
from ..._metrics import Metrics
from ..._project import get_logger
from ..._storage.database import DatabaseAway
from ..._storage.queues.functions import find_job, function_of
from ..._storage.queues.kept import Kept
from ..._storage.queues.schedule import CANCELLED, REPLACED, Schedule
from ..api import payloads
from ..calls.pacing import RETRIES, Pace
from ..calls.retries import is_passing
from ..lanes import Lanes
from ..running.run import Run
from ..running.targets import Target
from ..tracker import State

logger = get_logger("transport.scheduler")

LOOK_EVERY = 1  # seconds; another replica may have stored a job
MAX_AT_ONCE = 1000  # the rest stay in their table, which leaves room for updates
MAX_WAITING = 25  # runs of one function, or retries, that may wait for the pace or for Telegram
BUSY_AFTER = 0.1  # seconds of its own work, after which a slow job holds up no other


class Scheduler:
    def __init__(
        self,
        kept: Kept,
        lanes: Lanes,
        pace: Pace,
        is_serving: Callable[[], bool],
        ask_round: Callable[[str], bool],
    ) -> None:
        self.kept, self.schedule = kept, kept.schedule
        self.lanes, self.pace, self.is_serving = lanes, pace, is_serving
        self.ask_round = ask_round  # asks a job of `jobs.every` to run now

    async def run(self) -> None:
        is_in_doubt = False
        while not self.lanes.runtime.stopping:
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
                await asyncio.sleep(0 if self.lanes.runtime.stopping else 0.02)

    async def start_due(self) -> float:
        """Return the seconds until it is worth looking again."""
        await self.schedule.store_crons()
        is_asked = await self.kept.is_any_asked()
        if not self.is_serving():
            return LOOK_EVERY
        times, now = await self.schedule.next_times(), self.schedule.now()
        due = {name: function_of(name) for name, due_at in times.items() if due_at <= now}
        if not (due or is_asked):
            return min([LOOK_EVERY, *(due_at - now for due_at in times.values())])
        queues = [*due.values(), *[RETRIES] * is_asked]
        room = self.room_in(queues)
        if room[RETRIES]:
            self.enter(await self.kept.move_to_inbox(room[RETRIES], self.ask_round))
        if most := {name: room[queue] for name, queue in due.items() if room[queue]}:
            self.enter(await self.schedule.move_due_to_inbox(most))
        until = time.monotonic() + 0.2
        while not self.lanes.runtime.stopping and time.monotonic() < until:
            await asyncio.sleep(0.005)
            if max(self.room_in(queues).values(), default=0) > MAX_WAITING / 2:  # worth a commit
                break
        return 0

    def room_in(self, queues: list[str]) -> Counter[str]:
        """How many more runs each of them may start."""
        entries, counted = self.lanes.background, self.pace.owed.copy()
        if len(entries) >= MAX_AT_ONCE:
            queues = list(set(queues) - set(entries.values()))
        for entry, queue in entries.items():
            run = entry.run
            counted[queue] += not (run and run.is_on_its_own and run.own_time >= BUSY_AFTER)
        return Counter(dict.fromkeys(queues, MAX_WAITING)) - counted

    def enter(self, moved: dict[int, str]) -> None:
        for inbox_id, payload in moved.items():
            if inbox_id not in self.lanes.entries:
                self.lanes.enter(payload, payloads.loads(payload), may_be_known=True)


class JobTarget(Target):
    """What a runner calls for a job."""

    def __init__(
        self,
        schedule: Schedule,
        metrics: Metrics,
        data: Callable[..., dict[str, Any]],
        payload: str,
    ) -> None:
        super().__init__(payload)
        self.schedule, self.metrics, self.data = schedule, metrics, data
        self.job = self.raw["job"]
        self.is_once = not (self.job["key"].startswith("cron:") or self.retry)
        self.function = function_of(self.job["name"])

    def name(self, run: Run) -> str:
        return str(self.function)

    def prepare(self, run: Run) -> None:
        run.describe(f"The job {self.function}", time_limit=math.inf)

    def find(self) -> HandlerObject | None:
        """A cron job's name has its expression, which may have changed since."""
        name = self.job["name"]
        function = self.schedule.find(name) or find_job(name.removeprefix("cron:").split()[0])
        return HandlerObject(function) if function else None

    async def call(self, run: Run) -> Any:
        if not (job := self.find()):  # renamed since it fell due
            run.on_drop("this code does not have the job")
            return (
                None if await self.is_cancelled(run) else await self.put_back(0, self.job["tries"])
            )
        await run.start_handler("job", self.function, {"repeatable": False} | job.flags)
        with self.metrics.trace(run.update_id, "job", self.function):
            data = self.data(run.db, is_ours=self.function.startswith("aiogram_keel._alerts."))
            return await job.call(**data | json.loads(self.job["arguments"]))

    async def report(self, run: Run, error: Exception) -> None:
        run.count_as_expected(bool((job := self.find()) and job.flags.get("expected")))
        if isinstance(error, Interrupted):  # that is logged already
            return
        tries, tracker = self.job["tries"], run.tracker
        pauses = run.timings.job_pauses
        is_cancelled = await self.is_cancelled(run)
        is_refused = isinstance(error, TelegramAPIError) and not is_passing(error)
        is_final = tracker.state > State.RUNNING or tracker.begun or is_cancelled or is_refused
        may_retry = self.is_once and not is_final and tries < len(pauses)
        what = f"will be tried again in {pauses[tries]} s" if may_retry else "is not tried again"
        logger.error("%s failed, and %s", run.label, what, exc_info=error)
        if may_retry:
            run.count_as_expected()  # only its last failure is kept
            await self.put_back(pauses[tries], tries + 1)

    async def job_key(self, run: Run) -> str | None:
        row = await run.tracker.inbox.read(run.update_id)
        return str((row and row.job_key) or self.job["key"])

    async def is_cancelled(self, run: Run) -> bool:
        return await self.job_key(run) in (CANCELLED, REPLACED)

    async def put_back(self, seconds: float, tries: int) -> None:
        if self.is_once:
            row = self.job | {"tries": tries, "due_at": self.schedule.now() + seconds}
            await self.schedule.change(self.job["key"], row, replaces=False)

    def count(self, outcome: str) -> None:
        self.metrics.jobs.labels(outcome).inc()
