"""What a runner calls for a stored job."""

import json
import math
from collections.abc import Callable
from typing import Any

from aiogram.dispatcher.event.handler import HandlerObject
from aiogram.exceptions import TelegramAPIError
from aiogram.fsm.context import FSMContext
from aiogram.fsm.storage.base import StorageKey

from ..._errors import Interrupted
from ..._metrics import Metrics
from ..._project import get_logger
from ..._storage.fsm.idle import is_as_left, key_of
from ..._storage.queues.functions import bare, find_job, function_of
from ..._storage.queues.schedule import CANCELLED, REPLACED, Schedule
from ..api import payloads
from ..api.facts import facts_of
from ..calls.retries import is_passing
from ..lanes import Lanes
from ..running.run import Run
from ..running.targets import Target
from ..tracker import State

logger = get_logger("transport.scheduler")


class JobTarget(Target):
    def __init__(
        self,
        schedule: Schedule,
        metrics: Metrics,
        data: Callable[..., dict[str, Any]],
        lanes: Lanes,
        payload: str,
    ) -> None:
        super().__init__(payload)
        self.schedule, self.metrics, self.data, self.lanes = schedule, metrics, data, lanes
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
        function = self.schedule.find(name) or find_job(bare(name))
        return HandlerObject(function) if function else None

    async def call(self, run: Run) -> Any:
        if not (job := self.find()):  # renamed since it fell due
            run.on_drop("this code does not have the job")
            return (
                None if await self.is_cancelled(run) else await self.put_back(0, self.job["tries"])
            )
        arguments = json.loads(self.job["arguments"])
        if key := key_of(self.job):
            arguments["state"] = FSMContext(storage := self.lanes.runtime.dp.storage, key)
            if not self.retry and await self.is_cancelled(run):
                return run.on_drop("a later call has replaced it")
            if not self.retry and await self.has_written(key):
                run.on_drop("its user has just written")
                return await self.put_back(1, self.job["tries"])
            if not ((self.retry and self.retry.is_forced) or await is_as_left(storage, self.job)):
                return run.on_drop("its dialog has moved on")
        await run.start_handler("job", self.function, {"repeatable": False} | job.flags)
        with self.metrics.trace(run.update_id, "job", self.function):
            data = self.data(run.db, is_ours=self.function.startswith("aiogram_keel._alerts."))
            return await job.call(**data | arguments)

    async def has_written(self, key: StorageKey) -> bool:
        """Whether an update of that dialog's user is unfinished, here or on another replica."""
        inbox, lane = self.lanes.inbox, self.lanes.lanes.get(payloads.lane_of(self.raw))
        here = (
            [each.payload for each in (*lane.running, *lane.others, *lane.queries)] if lane else []
        )
        rows = [row async for row in inbox.left_over(containing=str(key.user_id))]
        stored = [payload for update_id, payload, _ in rows if update_id not in inbox.unsaved]
        for raw in map(payloads.loads, filter(None, [*here, *stored])):
            facts = facts_of(raw)
            is_theirs = key.user_id in (facts.sender_id, facts.chat_id)
            if "job" not in raw and is_theirs and facts.chat_id in (None, key.chat_id):
                return True
        return False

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
