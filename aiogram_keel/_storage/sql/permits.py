"""Queues for what is scarce: SQLite's one write lock, and PostgreSQL's connections.

An owner's code queues here, and its wait fails once nothing has been given back for a minute. The
bot's own short writes skip the queue, so they wait for one handler at most. If that handler is
slow, `unless_blocked` lets the bot go on without them.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext
from typing import Any, Protocol

from sqlalchemy import exc

from ..._timings import Timings
from ..work import NOBODY, Work

BLOCKED_AFTER = 0.1  # seconds that one handler has held SQLite's lock
OUTSIDER = "another connection to the database"
SECOND_TRANSACTION = (
    "A second transaction would wait for ever for SQLite's write lock, which this handler "
    "holds. Write through the same `session` or `db`, or commit it first."
)


class Jammed(exc.TimeoutError):
    """A wait for a connection or a lock has failed. It names who holds that."""


class Holder(Protocol):
    work: Work


class Permits:
    def __init__(self, what: str, size: int, timings: Timings, exclusive: bool = False) -> None:
        self.what, self.timings, self.exclusive = what, timings, exclusive
        self.queue, self.jobs = asyncio.Semaphore(size), asyncio.Lock()
        self.holders: dict[Holder, float] = {}  # and since when
        self.guests: set[Holder] = set()  # those of them that went past the queue
        self.waiters: dict[object, tuple[Work, float]] = {}
        self.moved_at = 0.0
        self.jammed_at = -math.inf  # when a wait last failed
        self.locked_out_since: float | None = None  # of SQLite, by another engine or process
        self.calm_at = 0.0  # by then, a process that kept us locked out has renewed its lease
        self.listeners: list[Callable[[str], None]] = []  # hear of each permit held too long

    async def take(self, holder: Holder, as_guest: bool = False) -> None:
        if as_guest:
            self.guests.add(holder)
        elif self.queue.locked():
            # One job at a time stands in the queue, so that a person does not wait behind them all.
            async with (
                self.waiting(holder),
                self.jobs if holder.work.is_background else nullcontext(),
            ):
                await self.queue.acquire()
        else:
            await self.queue.acquire()
        self.holders[holder] = time.monotonic()

    def give_back(self, holder: Holder) -> None:
        if self.holders.pop(holder, None) is not None:
            self.moved_at = time.monotonic()
            if holder in self.guests:
                self.guests.remove(holder)
            else:
                self.queue.release()

    @asynccontextmanager
    async def waiting(self, waiter: Holder) -> AsyncIterator[None]:
        """Raise Jammed in the block, unless it is the final commit."""
        loop, work, since = asyncio.get_running_loop(), waiter.work, time.monotonic()
        failure: Exception | None = None
        alarm: asyncio.TimerHandle | None = None

        def look() -> None:
            nonlocal alarm, failure, since
            others = [each for each in self.holders if each is not waiter]
            if not (others or self.locked_out_since):  # an outage, which is waited out
                since = time.monotonic()
            stuck = time.monotonic() - max(since, self.moved_at)
            is_own = self.exclusive and any(each.work is work is not NOBODY for each in others)
            if is_own and stuck >= self.timings.own_lock_patience:
                failure = Jammed(SECOND_TRANSACTION)
            elif stuck >= self.timings.jam_after:
                self.jammed_at = time.monotonic()
                failure = Jammed(f"Waited {stuck:.0f} s for {self.describe()}")
            if failure:
                limit.reschedule(loop.time())
            else:
                alarm = loop.call_later(0.25, look)

        if not work.is_patient:
            alarm = loop.call_later(0.25, look)
        try:
            with work.waits, self.counted(work):
                async with asyncio.timeout(None) as limit:
                    yield
        except TimeoutError as error:
            raise failure or error from None
        finally:
            if alarm:
                alarm.cancel()

    @contextmanager
    def counted(self, work: Work) -> Iterator[None]:
        self.waiters[key := object()] = work, time.monotonic()
        try:
            yield
        finally:
            del self.waiters[key]

    def describe(self) -> str:
        names = [OUTSIDER] if self.locked_out_since else [each.work.name for each in self.holders]
        return f"{self.what}, {held_by(names)}"

    def longest_wait(self, but: Work | None = None) -> float:
        times = [since for work, since in self.waiters.values() if work is not but]
        return time.monotonic() - min(times) if times else 0

    @property
    def jam(self) -> str | None:
        """What /healthz says. It lasts until something is given back."""
        if not (self.holders or self.locked_out_since):
            return None
        now, jam_after = time.monotonic(), self.timings.jam_after
        moved_at = max(self.moved_at, self.locked_out_since or 0)
        is_stuck = min(self.longest_wait(), now - moved_at) > jam_after / 4
        is_shut_out = self.locked_out_since and now - self.locked_out_since > jam_after
        is_jammed = is_stuck or is_shut_out or self.jammed_at > moved_at
        return self.describe() if is_jammed else None

    @property
    def is_blocked(self) -> bool:
        """Whether a slow handler or an outsider holds SQLite's lock, so that nothing can write."""
        if not self.exclusive:
            return False
        long_ago = time.monotonic() - BLOCKED_AFTER
        return bool(self.locked_out_since) or any(at < long_ago for at in self.holders.values())

    async def unless_blocked(self, write: asyncio.Future[Any]) -> bool:
        """Wait for the write, and return whether it has ended. If not, it goes on by itself."""
        while not (write.done() or self.is_blocked):
            await asyncio.wait([write], timeout=BLOCKED_AFTER)
        return write.done()


def held_by(names: list[str]) -> str:
    return "held by " + ", ".join(name[0].lower() + name[1:] for name in dict.fromkeys(names))
