"""One update while it is being handled: its transaction, its clock, and the calls it has made."""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from aiogram import Bot
from aiogram.methods import TelegramMethod
from aiogram.types import Update

from storage.database import Transaction
from transport._requests import fingerprint

T = TypeVar("T")

MAX_REMEMBERED = 1000  # calls


class HandlerTimeout(TimeoutError):
    """The handler worked for longer than HANDLER_TIMEOUT. Error handlers get this."""


class Rewind(Exception):
    """A call must wait while writes are uncommitted: roll back, wait, and run the handler again."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


class Journal:
    """The calls that went through, so that a second run gets their results and sends nothing."""

    def __init__(self) -> None:
        self.made: list[tuple[str, Any]] = []
        self.last: tuple[TelegramMethod[Any], Bot, Any] | None = None  # most make only this one
        self.earlier: dict[str, deque[Any]] = {}
        self.commits = 0
        self.overflowed = self.sent_anew = False

    def catch_up(self, commits: int) -> None:
        """What came before an early commit is settled. An equal call after it is another one."""
        if commits != self.commits:
            self.commits, self.overflowed, self.made, self.last = commits, False, [], None

    def recall(self, method: TelegramMethod[Any], bot: Bot) -> deque[Any] | None:
        return self.earlier.get(fingerprint(method, bot)) if self.earlier else None

    def note(self, method: TelegramMethod[Any], bot: Bot, result: Any) -> None:
        self.file_last()
        self.last = method, bot, result

    def file_last(self) -> None:
        if len(self.made) >= MAX_REMEMBERED:
            self.overflowed = True
        elif self.last:
            self.made.append((fingerprint(*self.last[:2]), self.last[2]))
        self.last = None

    def rewind(self) -> None:
        self.file_last()
        for call, result in reversed(self.made):
            self.earlier.setdefault(call, deque()).appendleft(result)
        self.made, self.sent_anew = [], False

    def would_repeat(self) -> bool:
        """Whether running again would send messages again, as its texts differ from run to run."""
        return self.overflowed or (self.sent_anew and any(self.earlier.values()))


class Album:
    """Those of its items that are running. transport/_albums.py says why they can overlap."""

    def __init__(self, album_id: object) -> None:
        self.id = album_id
        self.overlaps = False
        self.tasks: set[asyncio.Task[None]] = set()
        self.busy: set[object] = set()  # the tasks whose handlers have not ended
        self.all_ended = asyncio.Event()

    def enter(self, task: object) -> None:
        self.busy.add(task)
        self.all_ended.clear()

    def leave(self, task: object) -> None:
        self.busy.discard(task)
        if not self.busy:
            self.all_ended.set()

    async def wait_for_the_rest(self, task: object) -> None:
        self.leave(task)
        await self.all_ended.wait()


class Run:
    def __init__(self, update_id: int, chat: str, db: Transaction, time_limit: float) -> None:
        self.update_id, self.chat, self.db, self.time_limit = update_id, chat, db, time_limit
        self.task = asyncio.current_task()
        self.update: Update | None = None
        self.data: dict[str, Any] = {}  # what the middlewares have passed on
        self.handler: Any = None
        self.journal = Journal()
        self.album: Album | None = None
        self.troubles: dict[object, Any] = {}  # of calls that are failing; they outlast a rewind
        self.repeated = False  # some of it may have been done before
        self.ended = False  # in the database
        self.working = False
        self.interruption: Exception | None = None
        self.wakes_at = 0.0
        self.waits = self.calls_in_flight = 0
        self.deadline = self.waiting_since = 0.0
        db.lock.name, db.lock.waiting = self.name, self.waiting

    def name(self) -> str:
        return describe(self.handler)

    def can_rewind(self) -> bool:
        """Not if a second run would repeat a commit or a message, or miss the rest of an album."""
        in_album = self.album and self.album.overlaps
        return not (self.db.lock.commits or self.journal.would_repeat() or in_album)

    def close(self) -> None:
        """Without cycles, its memory is freed at once, and the garbage collector has no work."""
        self.db.close()
        self.db.lock.name, self.db.lock.waiting = partial(describe, self.handler), nullcontext
        self.data, self.task = {}, None

    async def work(self, job: Callable[[], Awaitable[T]]) -> T:
        """Run a fork's code. An interruption is raised here, whatever that code catches."""
        assert self.task
        self.deadline, self.working = time.monotonic() + self.time_limit, True
        try:
            return await job()
        finally:
            self.working = False
            if interruption := self.interruption:
                self.interruption = None
                while self.task.uncancel():
                    pass
                raise interruption

    def interrupt(self, reason: Exception) -> None:
        assert self.task
        self.interruption = self.interruption or reason
        if self.task is not asyncio.current_task():
            self.task.cancel()

    def check_time(self) -> None:
        now = self.waiting_since if self.waits else time.monotonic()
        if self.working and now > self.deadline:
            self.deadline = now + 1  # again, if the handler catches its cancellation and goes on
            limit = f"HANDLER_TIMEOUT ({self.time_limit:g} s)"
            self.interrupt(HandlerTimeout(f"{self.name()} worked for longer than {limit}"))

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Time in here is not the handler's work."""
        if not self.waits:
            self.waiting_since = time.monotonic()
        self.waits += 1
        try:
            yield
        finally:
            self.waits -= 1
            if not self.waits:
                self.deadline += time.monotonic() - self.waiting_since

    async def sleep(self, seconds: float) -> None:
        self.wakes_at = time.monotonic() + seconds
        with self.waiting():
            await asyncio.sleep(seconds)


def describe(handler: Any) -> str:
    if not handler:
        return "A filter or middleware"
    named = handler if hasattr(handler, "__name__") else type(handler)
    return f"The handler {named.__module__}.{named.__name__}"


current: ContextVar[Run | None] = ContextVar("run", default=None)


def current_run() -> Run | None:
    """A task that a handler started can outlive its update, and then belongs to none."""
    run = current.get()
    return run if run and not run.db.closed else None
