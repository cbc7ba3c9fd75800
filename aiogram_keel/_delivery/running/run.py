"""One update, or one stored job, while its code runs. Its `tracker` says where it stands.

A run is told what happens, and only its own methods change it. From that it knows two things that
the delivery rules depend on: how much time its handler has spent on work of its own, and whether
what the handler does now is a mark.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

from aiogram.methods import TelegramMethod
from sqlalchemy.ext.asyncio import AsyncSession

from ..._errors import HandlerTimeout
from ..._storage.database import DatabaseAway, unit_of
from ..._storage.work import Commit, Work, current_work
from ..api.methods import is_message, is_once_only
from ..tracker import Siblings, Tracker

if TYPE_CHECKING:
    from .gathering import Gathered

T = TypeVar("T")

TICK = 0.05  # seconds between two looks at every run
ANSWERS = ("answerCallbackQuery", "answerPreCheckoutQuery", "answerShippingQuery")
MESSAGES = 10  # sending this many leaves a mark


class Run(Work):
    def __init__(
        self, tracker: Tracker, defaults: Mapping[str, bool], time_limit: float, sees_commits: bool
    ) -> None:
        super().__init__("A filter or middleware", is_background=tracker.update_id < 0)
        # What it is.
        self.tracker, self.update_id = tracker, tracker.update_id
        self.label = f"Update {self.update_id}"  # for the log
        self.event: object = None  # the Update
        self.sees_commits = sees_commits  # or else they go through a driver of the owner's
        self.gathered: Gathered | None = None  # its album, if a handler may take that whole
        self.on_handler: Callable[[], None] = lambda: None  # its lane needs to know the flags
        self.is_money = False
        self.is_retry = False  # of work that was kept
        self.is_repeated = False  # an earlier run may have made some of its calls
        self.is_abandoned = False  # the bot is stopping, and leaves it to the next process
        # Whose code it has got to.
        self.data: dict[str, Any] = {}  # what the middlewares have passed on
        self.has_started = False  # an owner's code has got as far as the handler
        self.handler = ""  # its name
        self.flags: Mapping[str, Any] = {}  # the handler's
        self.defaults = defaults  # for the flags that it does not have
        self.is_reporting = False  # it is the error handlers' turn
        # What that code has done.
        self.drop_reason = ""
        self.caught = ""  # the handler's error, in case a middleware catches it
        self.is_expected = False  # an error handler has said that its error is no bug
        self.messages = self.messages_elsewhere = 0
        self.has_answered = False  # the query that it handles
        self.accepted: set[str] = set()  # the methods that Telegram has carried out
        self.sessions: list[AsyncSession] = []  # that it has begun, if it is news of money
        self.unstored_before: list[object] = []  # deferred or FSM changes from before its handler
        self.has_repaid = False  # an error handler has made a call such as a refund
        self.was_committed_for = False  # before a wait, unasked
        # Its time.
        self.time_limit, self.timings = time_limit, tracker.inbox.database.timings
        self.worked = self.own_time = self.transfer_time = self.wakes_at = 0.0
        self.timeout: HandlerTimeout | None = None
        self.filter_thread: Future[Any] | None = None

    @contextmanager
    def started(self, is_retry: bool, is_money: bool, siblings: Siblings) -> Iterator[None]:
        """It is this process's to run. Any wait for another process was not its own time."""
        self.is_retry, self.is_repeated, self.own_time = is_retry, is_retry, 0
        self.is_money = is_money
        with self.opened(unit_of(self.tracker.inbox.database.transaction())):
            self.tracker.start(self.db, siblings)
            try:
                yield
            finally:
                self.data, self.event, self.task = {}, None, None  # they refer to it

    def join_lane(self, gathered: "Gathered | None", on_handler: Callable[[], None]) -> None:
        self.gathered, self.on_handler = gathered, on_handler

    def describe(self, label: str, event: object = None, time_limit: float | None = None) -> None:
        self.label, self.event, self.time_limit = label, event, time_limit or self.time_limit

    def credit_to(self, label: str, handler: str) -> None:
        self.label, self.handler = label, handler

    async def call(self, code: Callable[[], Awaitable[T]]) -> T:
        """A time-out or a stop is raised here, whatever an owner's code catches."""
        assert self.task
        self.worked, self.messages, self.timeout, self.watches_writes = 0, 0, None, False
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

    def abandon(self) -> None:
        self.is_abandoned = True

    # Whose code it has got to.

    def on_data(self, data: dict[str, Any]) -> None:
        self.data = data

    def choose_handler(self, flags: Mapping[str, Any]) -> None:
        """Its inner middlewares come next. The other flags hold only once it has started."""
        self.flags = {name: flags[name] for name in ("unordered", "in_order") if name in flags}

    async def start_handler(self, kind: str, name: str, flags: Mapping[str, Any]) -> None:
        while not (self.sees_commits or self.tracker.begun or flags.get("repeatable")):
            with self.waits:
                try:
                    await self.tracker.begin(f"The {kind} {name}")
                except DatabaseAway:  # it waits here, as a middleware might swallow the error
                    await self.sleep(self.timings.first_delay, wakes_at=math.inf)
        self.name, self.handler, self.flags = f"The {kind} {name}", name, flags
        if not self.watches_writes:  # it still does after a handler that has raised SkipHandler
            self.unstored_before = [*self.unit.deferred, *self.unit.fsm.values()]
        self.has_started, self.caught, self.watches_writes = True, "", self.is_money
        self.on_handler()

    def skip_handler(self) -> None:
        self.has_started, self.handler, self.flags = False, "", {}

    def start_reporting(self) -> None:
        self.is_reporting, self.is_repeated = True, False

    @contextmanager
    def among_middlewares(self) -> Iterator[None]:
        self.has_started = False
        yield
        self.has_started = True

    # What that code has done.

    def on_earlier_run(self) -> None:
        self.is_repeated = True

    def on_drop(self, reason: str) -> None:
        self.drop_reason = self.drop_reason or reason

    def on_error(self, error: BaseException) -> None:
        """What a middleware stores after that is no effect of the handler's."""
        self.caught, self.watches_writes = type(error).__name__, False

    def count_as_expected(self, is_expected: bool = True) -> None:
        self.is_expected = is_expected

    def on_call(self, method: TelegramMethod[Any]) -> None:
        self.has_answered |= method.__api_method__ in ANSWERS
        if self.has_started and is_message(method):
            self.messages += 1
            chat = self.tracker.chat.partition("/")[0]
            self.messages_elsewhere += str(getattr(method, "chat_id", "")) != chat

    def on_accepted(self, method: TelegramMethod[Any]) -> None:
        self.accepted.add(method.__api_method__)
        if is_once_only(method):
            self.on_effect()

    async def flush(self) -> None:
        if self.unit.is_begun and self.unit.session.is_active:
            await self.unit.session.flush()

    async def will_have_effect(self) -> bool:
        """Whether anything done since its handler began is stored with its final commit."""
        unit = self.unit
        if self.has_effect or not self.watches_writes:
            return self.has_effect
        await self.flush()
        for (storage, name), value in list(unit.fsm.items()):
            if self.is_new(value) and (
                value.exact or value.text != await storage.stored_text(name)
            ):
                return True
        if unit.is_begun and not await unit.can_be_stored():
            return False
        is_changed = (unit.lazy and unit.lazy.has_changed_rows) or self.tracker.fsm_shared
        return bool(is_changed) or any(map(self.is_new, unit.deferred))

    def is_new(self, change: object) -> bool:
        return all(change is not each for each in self.unstored_before)

    # Its FSM changes.

    def share_fsm(self, is_shared: bool) -> bool:
        """Let other replicas see them from now on. Return whether some are still to be stored."""
        self.shares_fsm = is_shared
        return bool(is_shared and self.is_working and self.unit.fsm)

    def stop_collecting(self) -> None:
        """They go into the final commit. A task that its code has left behind stores its own."""
        self.collects_fsm = False

    # Its time.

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
        default = self.defaults["in_order"] and not self.flags.get("unordered")
        return bool(self.flags.get("in_order", default))

    @property
    def is_unordered(self) -> bool:
        """Until its handler starts, only a pause lets others past, as it may yet be skipped."""
        may_be_passed = self.flags.get("unordered") and (self.handler or self.wakes_at)
        return bool(may_be_passed) and not self.is_in_order

    @property
    def is_slow(self) -> bool:
        return self.own_time >= self.timings.slow and not self.is_in_order

    @property
    def is_slow_for_others(self) -> bool:
        """Its own sender waits for an upload, as the next answer must not come before the file."""
        return self.own_time + self.transfer_time >= self.timings.slow and not self.is_in_order

    def tick(self, elapsed: float) -> None:
        if self.uses_own_time:
            self.own_time += TICK  # not `elapsed`: a busy event loop is no fault of this handler
        elif self.transfers.now:
            self.transfer_time += TICK
        if self.is_working and not self.waits.now:
            self.worked += elapsed
            if self.worked > self.time_limit and self.task:
                self.worked -= 1  # so it is cancelled again in a second, if it goes on
                limit = f"HANDLER_TIMEOUT ({self.time_limit:g} s)"
                self.timeout = HandlerTimeout(f"{self.name} worked for longer than {limit}")
                self.task.cancel()
        if self.is_working:
            self.tracker.save_soon()

    async def sleep(self, seconds: float, wakes_at: float = 0) -> None:
        """`wakes_at` is the end of the whole wait. A stop does not sit out one that ends late."""
        self.wakes_at = wakes_at or time.monotonic() + seconds
        try:
            await asyncio.sleep(seconds)
        finally:
            self.wakes_at = 0

    def on_thread(self, thread: Future[Any]) -> None:
        if not self.has_started:
            self.filter_thread = thread

    # Its marks.

    @property
    def can_be_marked(self) -> bool:
        """What a middleware or a filter does before the handler starts is no mark."""
        if not (self.has_started and self.is_working) or self.tracker.has_ended:
            return False
        # If all are repeatable by default, a first commit that was not asked for is still a mark.
        default = self.defaults["repeatable"] and (self.has_committed or not self.was_committed_for)
        return self.is_reporting or not self.flags.get("repeatable", default)

    def leave_mark(self, has_spent: bool = False) -> None:
        """A call such as a gift is a mark under any bot.py, and in a middleware too."""
        self.has_repaid |= has_spent and self.is_reporting
        is_spending = has_spent and self.is_working and not self.tracker.has_ended
        if self.can_be_marked or (is_spending and not self.flags.get("repeatable")):
            self.tracker.leave_mark(self.name, self.is_reporting)

    async def before_write(self) -> None:
        """The update must be in the inbox first, or its own lock would keep it out."""
        await self.tracker.inbox.until_stored(self.update_id)

    def committing(self, commit: Commit) -> AbstractAsyncContextManager[None]:
        tracker = self.tracker
        if not (self.can_be_marked or (tracker.mark and self.is_working)) or tracker.has_ended:
            return nullcontext()
        return tracker.marking(commit, self.name, self.is_reporting)

    async def mark_ahead(self) -> None:
        if self.can_be_marked:
            self.leave_mark()
            await self.tracker.secure()

    def on_commit(self) -> None:
        self.leave_mark()
        self.has_committed |= self.has_started and self.is_working

    async def commit_early(self) -> None:
        self.was_committed_for = True
        await super().commit_early()

    async def commit_what_stands_apart(self) -> None:
        """Such as a REPEATABLE READ. It is marked first, so that a kill leaves it interrupted."""
        unit, lazy = self.unit, self.unit.lazy
        if lazy and lazy.has_permit and lazy.may_stand_apart and unit.session.is_active:
            await unit.session.flush()
            if await lazy.has_written() and lazy.stands_apart:
                self.tracker.leave_mark(self.name)
                await self.tracker.secure()
                deferred, unit.deferred = unit.deferred, []
                await unit.commit()
                unit.deferred = deferred


def current_run() -> Run | None:
    work = current_work()
    return work if isinstance(work, Run) else None


class Threads(ThreadPoolExecutor):
    """The event loop's threads. aiogram runs each `F` filter in one, and that is no slow work."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future = super().submit(fn, *args, **kwargs)
        if run := current_run():
            run.on_thread(future)
        return future
