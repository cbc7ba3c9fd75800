"""One transaction's way to the database. It holds a real connection only while it must.

Every session and connection on our engines runs on one, through driver.py. So whatever an owner's
code does, its permit to write is taken here, and its commit is made here, together with its mark.
sqlite.py and postgres.py know when a connection is needed: the database tells them.
"""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any

from sqlalchemy import exc
from sqlalchemy.ext.asyncio import AsyncConnection
from sqlalchemy.util import greenlet_spawn

from ..._project import get_logger
from ..outages import DatabaseAway
from ..tasks import in_background, to_its_end
from ..work import NOBODY, Work, current
from .pools import Pools

if TYPE_CHECKING:
    from ..unit import UnitOfWork

logger = get_logger("storage.connections")

CURE = (
    "Do slow work before the first write, return the answer instead of awaiting it, "
    "or call `await session.commit()` before the slow part."
)
# Text is only ever a reason to keep a connection. A query may write all the same.
QUERY = re.compile(r"(?is)(?:[\s(]|--[^\n]*+|/\*.*?\*/)*+(SELECT|WITH|VALUES|SHOW)\b")
LOCKS = re.compile(
    r"(?i)\bFOR\s+(NO\s+KEY\s+|KEY\s+)?(UPDATE|SHARE)\b|^\s*(LOCK|SET)\b"
    r"|\b(pg_\w*advisory_\w+|set_config)\s*\("
)
SAVEPOINT = re.compile(r"(?i)\s*(ROLLBACK TO )?SAVEPOINT (\S+)")

Statement = Callable[[Any], Any]  # runs on a driver's connection, and returns its cursor
latest: dict[asyncio.Task[Any] | None, "LazyConnection"] = {}  # by the task that has a permit


class LazyConnection:
    def __init__(self, pools: Pools, urgent: bool) -> None:
        self.pools, self.permits, self.urgent = pools, pools.permits, urgent
        self.work: Work = NOBODY if urgent else current.get()
        self.unit: Callable[[], UnitOfWork | None] = lambda: None  # that it serves, if any
        self.real: AsyncConnection | None = None
        self.task = asyncio.current_task()  # the one that used it last
        self.is_works_own = False  # that is the task of the handler itself
        self.loop, self.used_at = asyncio.get_running_loop(), 0.0
        self.lock = asyncio.Lock()
        self.has_permit = False
        self.holds_locks = False  # as by FOR UPDATE, so a commit would let others in too early
        self.is_lent = False  # an owner's code has its Connection, from `session.connection()`
        self.is_pinned = False  # it has even the driver's connection, or has changed that
        self.stands_apart = False  # its commit cannot carry a mark
        self.streams: dict[object, AsyncConnection | None] = {}  # and any reader of their own
        self.lost: Exception | None = None  # why what it had not committed is gone
        self.is_broken = False  # by an outage, or by a query that was cancelled
        self.has_changed_rows = False  # while its work watches, and since the last commit
        self.at_savepoint: dict[str, bool] = {}  # what that was then
        self.deferred: list[Any] = []  # the mark, during a commit
        self.alarm: asyncio.TimerHandle | None = None

    # What each database does in its own way.

    async def open(self) -> None:
        raise NotImplementedError

    async def connect_to_write(self) -> None:
        raise NotImplementedError

    async def run(self, statement: Statement, sql: str, locks: bool, stream: object) -> Any:
        raise NotImplementedError

    async def has_written(self) -> bool:
        return self.has_permit

    @property
    def may_have_written(self) -> bool:
        return self.has_permit

    @property
    def may_stand_apart(self) -> bool:
        return False

    async def is_kept(self) -> bool:
        """Whether it holds anything that a commit or a rollback would end."""
        return self.has_permit

    async def may_commit_early(self) -> bool:
        return self.can_commit

    async def keeps_others_waiting(self) -> float:
        return self.permits.longest_wait(but=self.work) if self.has_permit else 0

    async def after_transaction(self) -> None:
        raise NotImplementedError

    # Statements.

    @asynccontextmanager
    async def in_use(self) -> AsyncIterator[None]:
        with self.work.queries:
            async with self.lock:
                self.task = asyncio.current_task()
                self.is_works_own = self.task is self.work.task
                try:
                    yield
                finally:
                    self.used_at = time.monotonic()

    async def execute(self, statement: Statement, sql: str, locks: bool, stream: object) -> Any:
        async with self.in_use():
            if self.lost:
                raise self.lost
            cursor = await self.run(statement, sql, locks, stream)
            if self.work.watches_writes and (found := SAVEPOINT.match(sql)):
                if found[1]:
                    self.has_changed_rows = self.at_savepoint.get(found[2], False)
                else:
                    self.at_savepoint[found[2]] = self.has_changed_rows
            if stream:
                self.streams.setdefault(stream, None)
            return cursor

    async def fetch(self, step: Callable[[], Any]) -> Any:
        async with self.in_use():
            return await greenlet_spawn(step)

    async def end_stream(self, stream: object) -> None:
        if reader := self.streams.pop(stream, None):
            await reader.close()

    async def pin(self) -> None:
        """Nothing can be known of what is done on the driver's connection, so it stays."""
        async with self.in_use():
            await self.connect_to_write()
            self.is_lent = True
        self.is_pinned, self.has_changed_rows = True, self.work.watches_writes

    async def lend(self) -> None:
        async with self.in_use():
            if not self.permits.exclusive:  # on SQLite, each statement finds its own way
                await self.connect_to_write()
            self.is_lent = True

    @property
    def can_commit(self) -> bool:
        return not (self.streams or self.holds_locks or self.is_pinned or self.lost)

    # The permit to write.

    async def take_permit(self, as_guest: bool = False) -> None:
        if not self.urgent:
            await self.permits.take(self, as_guest)
            self.alarm = self.loop.call_later(self.permits.timings.lock_patience, self.complain)
        self.has_permit, latest[self.task] = True, self
        self.work.locking.add(self)

    def return_permit(self) -> None:
        for task in [task for task, lazy in latest.items() if lazy is self]:
            del latest[task]
        if self.alarm:
            self.alarm.cancel()
        self.has_permit, self.holds_locks, self.alarm = False, False, None
        self.work.locking.discard(self)
        self.permits.give_back(self)

    def complain(self) -> None:
        name, what = self.work.name, self.permits.what
        complaint = f"{name} has held {what} for over a second, and other writes wait. {CURE}"
        if self.permits.queue.locked():
            logger.warning("%s", complaint)
        if self.work is not NOBODY and not self.work.queries.now:  # a slow disk is not its fault
            for listener in self.permits.listeners:
                listener(complaint)
        self.look_for_owner()

    def look_for_owner(self) -> None:
        """Code that has ended without a commit or a rollback must not keep its locks for good."""
        work, task, timings = self.work, self.task, self.permits.timings
        is_in_final_commit = work.is_open and self.unit() is work.unit
        has_ended = not (work is NOBODY or work.is_working or is_in_final_commit)
        # A task that has ended may only have been a step of another, as under `wait_for`.
        patience = timings.own_lock_patience if self.is_works_own else timings.jam_after / 2
        is_idle = time.monotonic() - self.used_at > patience and not self.lock.locked()
        if has_ended and is_idle and (self.is_works_own or not task or task.done()):
            self.on_left()
            in_background(self.close())
        else:
            self.alarm = self.loop.call_later(timings.lock_patience / 4, self.look_for_owner)

    def on_left(self) -> None:
        left = f"{self.work.name} left a session that wrote, and ended without a commit"
        logger.error("%s. That is rolled back.", left)
        self.lost = exc.InvalidRequestError(f"{left}, so that was rolled back")

    # Ending.

    def defer(self, write: Any, item: object) -> None:
        self.deferred.append((write, item))

    async def commit(self) -> None:
        if not (self.real or self.lost):
            return
        has_written = await self.has_written()
        if has_written and self.stands_apart:
            await self.work.mark_ahead()
        async with self.in_use():
            if self.lost:
                raise self.lost
            if not (real := self.real):
                return
            work = self.work if has_written and not self.stands_apart else NOBODY
            try:
                async with work.committing(self):
                    for write, item in self.deferred:
                        await write(real, [item])
                    await real.run_sync(lambda each: each.connection.commit())
                if self.has_changed_rows:
                    self.work.on_effect()
            except Exception:
                with suppress(Exception):  # the error that matters is the commit's
                    await real.run_sync(lambda each: each.connection.rollback())
                raise
            finally:
                self.deferred, self.has_changed_rows = [], False
                await self.after_transaction()
        if has_written:
            self.work.on_commit()

    async def rollback(self) -> None:
        if self.real:
            async with self.in_use():
                try:
                    if self.real and not self.real.invalidated:
                        await self.real.run_sync(lambda each: each.connection.rollback())
                finally:
                    await self.after_transaction()
        self.lost, self.has_changed_rows = None, False

    async def close(self, is_broken: bool = False) -> None:
        """Give everything back, which rolls back what is not committed."""
        self.is_pinned, self.is_broken = False, is_broken
        if is_broken and self.has_permit:
            self.lost = self.lost or exc.PendingRollbackError("Can't reconnect until a rollback")
        if self.real or self.streams or self.has_permit:
            await to_its_end(self.close_under_lock(is_broken))

    async def close_under_lock(self, is_broken: bool) -> None:
        async with self.lock:
            await self.let_go(is_broken)

    async def let_go(self, is_broken: bool = False) -> None:
        held, self.real, self.streams = [self.real, *self.streams.values()], None, {}
        try:
            for connection in filter(None, held):
                with suppress(DatabaseAway, exc.DBAPIError):  # a lost connection stores nothing
                    if is_broken:
                        await connection.invalidate()
                    await connection.close()
        finally:
            self.return_permit()
            self.pools.connections.give_back(self)


def own_unit() -> "UnitOfWork | None":
    """The transaction in which this task has uncommitted writes, if there is one."""
    lazy = latest.get(asyncio.current_task())
    return lazy.unit() if lazy else None
