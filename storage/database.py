"""Transactions that connect only when they must, and lock only from their first write."""

import asyncio
import logging
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from functools import cached_property, lru_cache, partial
from typing import Any, Self, TypeVar, cast

from sqlalchemy import Executable, Result, Table, event, exc, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.engine import Dialect, ExceptionContext
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession

from storage._session import UpdateSession, only_reads
from storage._write_lock import Turns, WriteLock
from storage.batcher import Batcher
from storage.engines import (
    _is_damage,
    _is_no_querys_fault,
    create_engine,
    describe,
    is_outage,
    sqlite_path,
)

logger = logging.getLogger(__name__)

T = TypeVar("T")
Params = Mapping[str, Any] | Sequence[Mapping[str, Any]]
BulkRead = Callable[["Transaction", list[Any]], Awaitable[T]]
BulkWrite = Callable[["Transaction", list[Any]], Awaitable[None]]
Deferred = list[tuple[BulkWrite, Any]]

# The transaction of the update that is being handled. The transport begins and ends it.
_current: ContextVar["Transaction | None"] = ContextVar("transaction", default=None)
_innermost: ContextVar[Callable[[], "Transaction | None"]] = ContextVar("own", default=lambda: None)
_only_reads = lru_cache(64)(only_reads)  # a statement that is built once is looked at once


class DatabaseAway(Exception):
    """The database is down, full, locked or damaged: the same work can succeed later."""

    def __init__(self, cause: Exception) -> None:
        self.damaged = _is_damage(cause)
        super().__init__(f"database {'damaged' if self.damaged else 'away'}: {describe(cause)}")
        self.timed_out = isinstance(cause, TimeoutError | exc.TimeoutError)
        self.may_be_the_query = not _is_no_querys_fault(cause)


class LostRace(Exception):
    """Another update wrote the row first. The transport runs this one again, at once."""


@contextmanager
def outages_named() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_outage(error):
            raise DatabaseAway(error) from None
        raise


class Database:
    def __init__(self, url: str) -> None:
        is_sqlite = bool(sqlite_path(url))
        self.readers = create_engine(url, size=5)
        # A stream or a lazy load keeps its connection for a while, so these never make one wait.
        self.long_readers = create_engine(url, size=1, grows=True)
        # SQLite has one write lock, and a queue for one connection beats sleeping on that lock.
        self.writers = create_engine(url, size=1 if is_sqlite else 10)
        self.turns = Turns(exclusive=is_sqlite, size=1 if is_sqlite else 8)
        self.write_failed_at: float | None = None
        self.damage: str | None = None
        self.deferred = Batcher(self.write_together)
        self.lookups: dict[object, Batcher] = {}
        self._engines = self.readers, self.long_readers, self.writers
        for engine in self._engines:
            event.listen(engine.sync_engine, "do_connect", self._connect)
            event.listen(engine.sync_engine, "handle_error", self._name_outage)

    def _connect(self, dialect: Dialect, _record: object, args: Any, options: Any) -> Any:
        with outages_named():
            return dialect.connect(*args, **options)

    def _name_outage(self, context: ExceptionContext) -> None:
        error = context.sqlalchemy_exception or context.original_exception
        if isinstance(error, Exception) and is_outage(error):
            outage = DatabaseAway(error)
            if outage.damaged:
                self.damage = str(outage)
            raise outage from None

    def insert(self, table: Table | type[Any]) -> sqlite.Insert | postgresql.Insert:
        """An INSERT that has this database's `on_conflict_do_nothing` and `_do_update`."""
        return sqlite.insert(table) if self.writers.name == "sqlite" else postgresql.insert(table)

    def transaction(self, *, urgent: bool = False) -> "Transaction":
        """`urgent` goes past the handlers that queue to write. It is for short bookkeeping."""
        return Transaction(self, urgent=urgent)

    @asynccontextmanager
    async def reading(self) -> AsyncIterator[AsyncConnection]:
        with outages_named():
            async with self.readers.connect() as connection:
                yield connection

    async def read_together(self, read: BulkRead[T], keys: list[Any]) -> T:
        async with self.transaction() as db:
            return await read(db, keys)

    async def write_together(self, transactions: list[Deferred]) -> None:
        async with self.transaction(urgent=True) as db:
            await db.write_in_bulk([write for deferred in transactions for write in deferred])

    async def is_well(self) -> bool:
        if self.damage or (self.write_failed_at and time.monotonic() - self.write_failed_at < 10):
            return False  # a full disk still answers reads
        try:
            async with asyncio.timeout(2), self.reading() as connection:
                await connection.execute(select(1))
        except (DatabaseAway, TimeoutError):
            return False
        return True

    async def close(self) -> None:
        for engine in self._engines:
            await engine.dispose()


class Transaction:
    """The `db` of handlers. As a context manager, it commits, or rolls back on an error."""

    def __init__(self, database: Database, *, urgent: bool = False) -> None:
        self.database = database
        self.lock = WriteLock(database.turns, weakref.ref(self), urgent)
        if not urgent and (update := _update_transaction()):
            self.lock.outer = update.lock
        self.closed = False
        self.deferred: Deferred = []
        self.fsm: dict[Any, Any] = {}  # an update's changes of FSM state
        self.fsm_is_staged = False  # from then on, a task of the handler's stores its own changes

    @cached_property
    def session(self) -> AsyncSession:
        """The same transaction, for SQLAlchemy's ORM."""
        return UpdateSession(self.database, self.lock)

    @property
    def _opened(self) -> UpdateSession | None:
        session: UpdateSession | None = vars(self).get("session")
        return session if session and session.is_used else None

    @property
    def has_changes(self) -> bool:
        return bool(
            self.deferred or self.lock.held or (self._opened and self._opened.has_changes())
        )

    async def execute(self, statement: Executable, params: Params | None = None) -> Result[Any]:
        """A `select()` before the first write borrows a connection only while it runs."""
        if not self.lock.held and _only_reads(statement):
            async with self.database.reading() as reader:
                return await reader.execute(statement, params)
        with outages_named():
            return await (await self.session.connection()).execute(statement, params)

    async def look_up(self, read: BulkRead[T], key: object) -> T:
        """Call `read` once for the keys of many updates, this one among them."""
        if self.lock.held:  # only this connection sees its own writes
            return await read(self, [key])
        lookups = self.database.lookups
        if read not in lookups:
            lookups[read] = Batcher(partial(self.database.read_together, read))
        return cast(T, await lookups[read].submit(key))

    def defer(self, write: BulkWrite, item: object) -> None:
        """Leave a write for the commit, where `write` gets the items of many updates at once."""
        self.deferred.append((write, item))

    async def write_in_bulk(self, deferred: Deferred) -> None:
        for write in dict.fromkeys(write for write, _ in deferred):
            await write(self, [item for its_write, item in deferred if its_write == write])

    async def commit(self) -> None:
        """Store the writes so far, and free the lock."""
        deferred, self.deferred = self.deferred, []
        if self.has_changes:
            with outages_named():
                await self.session.flush()
                await self.write_in_bulk(deferred)
                await self.session.commit()
            self.database.write_failed_at = None
        elif deferred:
            with self.lock.waiting():
                await self.database.deferred.submit(deferred)
            self.lock.commits += 1

    async def release(self) -> None:
        """Roll back what is not committed, and give back any connection."""
        self.deferred = []
        try:
            if self._opened and self._opened.in_transaction():
                with suppress(DatabaseAway), outages_named():  # a lost connection stores nothing
                    await self._opened.close()
        finally:
            self.lock.release(committed=False)

    async def rollback(self) -> None:
        """Forget all that is not committed: writes, loaded objects and changes of FSM state."""
        await self.release()
        self.fsm.clear()
        self.fsm_is_staged = False
        if self._opened:
            self._opened.expunge_all()

    def close(self) -> None:
        """End its update. A task that the handler left running must then commit for itself."""
        self.closed = self.lock.orphaned = True

    async def __aenter__(self) -> Self:
        self._around = _innermost.get()
        _innermost.set(weakref.ref(self))
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        _innermost.set(self._around)
        try:
            if not error:
                await self.commit()
        except DatabaseAway as failure:
            error = failure
            raise
        finally:
            if isinstance(error, DatabaseAway):
                self.database.write_failed_at = time.monotonic()
            await self.release()


def _update_transaction() -> Transaction | None:
    """The transaction of the update that this code runs for, unless that update has ended."""
    db = _current.get()
    return db if db and not db.closed else None


def _own_writing_transaction() -> Transaction | None:
    """The `async with database.transaction()` that this task is in, if it has written."""
    db = _innermost.get()()
    return db if db and db.lock.held and db.lock.task is asyncio.current_task() else None
