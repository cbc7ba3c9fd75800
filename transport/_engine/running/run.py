"""One update, or one stored job, while it is being handled.

A run knows two things that the delivery rules depend on: how much time its handler has spent on
work of its own, and whether it has left a mark, so that it must not start again.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Any, TypeVar

from aiogram.methods import TelegramMethod

from config.errors import HandlerTimeout
from storage._machinery.work import Work, current_work
from storage.database import Transaction
from transport._engine.record import Record

T = TypeVar("T")

TICK = 0.05  # seconds between two looks at every run
SLOW = 2  # seconds of its own work, after which a handler's chat goes on beside it
MESSAGES = 10  # sending this many leaves a mark


class Run(Work):
    db: Transaction

    def __init__(self, record: Record, defaults: Mapping[str, bool], time_limit: float) -> None:
        super().__init__("A filter or middleware")
        self.record, self.update_id = record, record.update_id
        self.label = f"Update {self.update_id}"  # for the log
        self.is_background = self.update_id < 0
        self.defaults, self.time_limit = defaults, time_limit
        self.data: dict[str, Any] = {}  # what the middlewares have passed on
        self.event: object = None  # the Update
        self.flags: Mapping[str, Any] = {}  # the handler's
        self.handler = ""  # its name
        self.drop_reason = ""
        self.is_retry = False  # of work that was kept
        self.is_expected = False  # an error handler has said that its error is no bug
        self.is_claimed = False
        self.has_started = False  # a fork's code has got as far as the handler
        self.is_reporting = False  # it is the error handlers' turn
        self.is_repeated = False  # an earlier run may have made some of its calls
        self.is_abandoned = False  # the bot is stopping, and leaves it to the next process
        self.has_answered = False  # the press that it handles
        self.must_mark = False
        self.has_repaid = False  # an error handler has made a call such as a refund
        self.caught = ""  # the handler's error, in case a middleware catches it
        self.messages = self.messages_elsewhere = 0
        self.worked = self.own_time = self.wakes_at = 0.0
        self.timeout: HandlerTimeout | None = None
        self.filter_thread: Future[Any] | None = None
        # A webhook request that is still open can take the returned answer.
        self.offer_answer: Callable[[TelegramMethod[Any]], bool] = lambda _answer: False

    def open(self) -> None:
        """It is this process's to run. Any wait for another process was not its own time."""
        self.begin(self.record.inbox.database.transaction)
        self.record.db, self.own_time, self.is_claimed = self.db, 0, True

    def start_handler(self, kind: str, name: str, flags: Mapping[str, Any]) -> None:
        self.name, self.handler, self.flags = f"The {kind} {name}", name, flags
        self.has_started, self.caught = True, ""

    async def call(self, code: Callable[[], Awaitable[T]]) -> T:
        """Run a fork's code. A time-out or a stop is raised here, whatever that code catches."""
        assert self.task
        self.worked, self.messages, self.timeout = 0, 0, None
        self.has_started, self.collects_fsm, self.met_outage = self.is_reporting, True, False
        try:
            return await super().call(code)
        finally:
            if self.is_abandoned:
                raise asyncio.CancelledError
            if self.timeout:
                while self.task.uncancel():
                    pass
                raise self.timeout

    def close(self) -> None:
        self.db.close()
        self.data, self.event, self.task = {}, None, None

    # Time.

    @property
    def is_on_its_own(self) -> bool:
        """It waits neither for Telegram, nor for our storage, nor for a thread for a filter."""
        thread = self.filter_thread
        is_queued = thread and not (thread.running() or thread.done())
        return not (self.waits.now or self.queries.now or is_queued)

    @property
    def uses_own_time(self) -> bool:
        return self.is_on_its_own or self.messages_elsewhere >= MESSAGES  # a broadcast is not quick

    @property
    def is_in_order(self) -> bool:
        return bool(self.flags.get("in_order", self.defaults["in_order"]))

    @property
    def is_slow(self) -> bool:
        return self.own_time >= SLOW and not self.is_in_order

    def tick(self, elapsed: float) -> None:
        if self.uses_own_time:
            self.own_time += TICK  # not `elapsed`: a busy event loop is no fault of this handler
        if self.is_working and not self.waits.now:
            self.worked += elapsed
            if self.worked > self.time_limit and self.task:
                self.worked -= 1  # so it is cancelled again in a second, if it goes on
                limit = f"HANDLER_TIMEOUT ({self.time_limit:g} s)"
                self.timeout = HandlerTimeout(f"{self.name} worked for longer than {limit}")
                self.task.cancel()
        if self.is_working:
            self.record.save_soon()

    # Marks.

    @property
    def can_be_marked(self) -> bool:
        """What a middleware or a filter does before the handler starts is no mark."""
        if not (self.has_started and self.is_working) or self.record.ended:
            return False
        # Under a released bot.py, only a commit that the handler never asked for is a mark.
        default = self.defaults["repeatable"] and (self.has_committed or not self.must_mark)
        return self.is_reporting or not self.flags.get("repeatable", default)

    def leave_mark(self, has_spent: bool = False) -> None:
        """A call such as a gift is a mark under any bot.py, and in a middleware too."""
        self.has_repaid |= has_spent and self.is_reporting
        is_spending = has_spent and self.is_working and not self.record.ended
        if self.can_be_marked or (is_spending and not self.flags.get("repeatable")):
            self.record.mark = self.record.mark or self.name
            self.record.reported = self.is_reporting

    async def before_write(self) -> None:
        """The update must be in the inbox first, or its own lock would keep it out."""
        await self.record.inbox.until_stored(self.update_id)

    def committing(self, db: Any) -> AbstractAsyncContextManager[None]:
        if not (self.can_be_marked or (self.record.mark and self.is_working)) or self.record.ended:
            return nullcontext()
        return self.record.marking(db, self.record.mark or self.name, self.is_reporting)

    async def mark_ahead(self) -> None:
        if self.can_be_marked:
            self.leave_mark()
            await self.record.secure()

    def note_commit(self) -> None:
        self.leave_mark()
        self.has_committed |= self.has_started and self.is_working


def current_run() -> Run | None:
    work = current_work()
    return work if isinstance(work, Run) else None


class Threads(ThreadPoolExecutor):
    """The event loop's threads. aiogram runs each `F` filter in one, and that is no slow work."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future = super().submit(fn, *args, **kwargs)
        if (run := current_run()) and not run.has_started:
            run.filter_thread = future
        return future
