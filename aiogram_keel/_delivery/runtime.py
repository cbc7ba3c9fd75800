"""What all running updates, jobs and requests share: the bot, the inbox, and a way to stop.

It starts their tasks, keeps their time, and drains them at a stop. runner.py has what each does.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextvars import Context, copy_context
from typing import Any, TypeVar

from aiogram import Bot, Dispatcher
from aiogram.exceptions import TelegramAPIError, TelegramUnauthorizedError

from .._metrics import Metrics
from .._project import get_logger
from .._storage.database import DatabaseAway
from .._storage.fsm import stops
from .._storage.fsm.changes import ExpiringStorage
from .._storage.queues.inbox import Inbox, InboxRow
from .._storage.queues.kept import Kept
from .adoption import ADMINS_UPDATES, adoptions
from .api import payloads
from .calls.retries import outlast
from .dispatcher import DEFAULT_FLAGS
from .running import hooks
from .running.albums import Splits
from .running.gathering import FLAG
from .running.quarantine import Quarantine
from .running.run import Run, Threads, current_run
from .running.targets import Target, UpdateTarget
from .tracker import Tracker

logger = get_logger("transport.runtime")
T = TypeVar("T")


def on_drop(reason: str) -> None:
    if run := current_run():
        run.on_drop(reason)


class Runtime:
    job_target: Callable[[str], Target]  # from a job's payload
    kept: Kept | None = None
    albums_at_once = False
    # An adoption changes these.
    sees_commits = apologises = True
    allowed_updates: list[str] | None = None
    poll_seconds: int | None = None
    most_running: int | None = None

    def __init__(self, dp: Dispatcher, bot: Bot, inbox: Inbox, metrics: Metrics) -> None:
        self.dp, self.bot, self.inbox, self.metrics = dp, bot, inbox, metrics
        self.timings = inbox.database.timings
        self.fsm = dp.storage if isinstance(dp.storage, ExpiringStorage) else ExpiringStorage()
        self.context = Context()  # each update starts from a copy of it
        self.time_limit, self.stop_timeout = 600.0, 6.0
        self.default_flags = DEFAULT_FLAGS
        self.revoked, self.refusal = asyncio.Event(), "Unauthorized"
        self.running: dict[asyncio.Task[Any], Run | None] = {}
        self.stopping = False
        self.collectors: set[str] = set()  # the handlers that take an album whole
        self.splits = Splits()
        self.quarantine = Quarantine(self.timings)
        self.ticked_at = time.monotonic()

    def open(self) -> None:
        """Call it once the start-up hooks have run, as they can still change the dispatcher."""
        hooks.install(self.dp)
        self.collectors = hooks.names_in(self.dp, FLAG)
        self.context, self.metrics.on_drop = copy_context(), on_drop
        if self.dp not in adoptions:
            asyncio.get_running_loop().set_default_executor(Threads())
            self.default_flags = DEFAULT_FLAGS | getattr(self.dp, "default_flags", {})

    def update_types(self) -> list[str]:
        if self.allowed_updates is not None:
            return self.allowed_updates
        ours = ADMINS_UPDATES if self.dp in adoptions and adoptions[self.dp].admins else ()
        return sorted({*self.dp.resolve_used_update_types(), stops.UPDATE_TYPE, *ours})

    def create_run(self, update_id: int, chat: str) -> Run:
        tracker = Tracker(self.inbox, self.fsm, self.bot, update_id, chat)
        return Run(tracker, self.default_flags, self.time_limit, self.sees_commits)

    def target_for(self, run: Run, payload: str) -> Target:
        if run.update_id < 0 and "job" in payloads.loads(payload):
            return self.job_target(payload)
        return UpdateTarget(self.dp, self.bot, self.metrics, payload)

    def spawn(self, work: Coroutine[Any, Any, T], run: Run | None = None) -> asyncio.Task[T]:
        task = asyncio.create_task(work, context=self.context.copy())
        self.running[task] = run
        task.add_done_callback(self.running.pop)
        return task

    async def take(self, run: Run, payload: str | None) -> InboxRow:
        """Claim an update that another process may have, after any run that is under way there."""
        while True:
            with run.queries:
                row = await self.despite_outage(self.inbox.try_take, run.update_id, payload)
            if row:
                return run.tracker.with_mark_file(row)
            await asyncio.sleep(0.2)

    async def despite_outage(self, move: Callable[..., Awaitable[T]], *args: Any) -> T:
        """Make a move in the inbox, waiting for as long as the database is away."""
        while True:
            try:
                return await move(*args)
            except DatabaseAway as error:
                if self.stopping:
                    if run := self.running.get(asyncio.current_task()):  # type: ignore[arg-type]
                        run.abandon()
                    raise asyncio.CancelledError from None
                logger.warning("An update is waiting; %s", error)
            await asyncio.sleep(2 * self.timings.first_delay)

    async def outlast(self, call: Callable[[], Awaitable[T]]) -> T:
        return await outlast(call, self.timings)

    def tick(self) -> None:
        before, self.ticked_at = self.ticked_at, time.monotonic()
        for run in self.running.values():
            if run and run.is_open:
                run.tick(self.ticked_at - before)

    async def abandon(self, tasks: list[asyncio.Task[Any]]) -> None:
        """Stop these updates where they are. They stay unfinished, for the next process."""
        for task in tasks:
            if run := self.running.get(task):
                run.abandon()
            task.cancel()
        if tasks:
            await asyncio.wait(tasks, timeout=0.5)

    async def drain(self) -> None:
        """Let what is running finish, but do not sit out a wait that ends after STOP_TIMEOUT."""
        self.stopping, deadline = True, time.monotonic() + self.stop_timeout
        while time.monotonic() < deadline and any(
            not run or run.wakes_at < deadline for run in self.running.values()
        ):
            await asyncio.wait(self.running, timeout=0.05)
        if self.running:
            logger.warning("Left for the next start: %d running updates", len(self.running))
            await self.abandon(list(self.running))

    async def telegram_answers(self) -> bool:
        try:
            return bool(await self.bot.get_me(request_timeout=2))
        except TelegramAPIError as error:
            self.is_turned_away(error)
            return False

    def is_turned_away(self, error: Exception) -> bool:
        """By a revoked token or a logOut, which stops the bot."""
        is_logged_out = isinstance(error, TelegramAPIError) and "Logged out" in error.message
        if is_logged_out or isinstance(error, TelegramUnauthorizedError):
            self.refusal = str(error)
            self.revoked.set()
        return self.revoked.is_set()
