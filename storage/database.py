"""The database, and transactions that connect only when they must and lock only once they write."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import cached_property, lru_cache, partial
from typing import Any, Self, TypeVar, cast

from sqlalchemy import Executable, Result, Table, event, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.engine import Dialect, ExceptionContext
from sqlalchemy.ext.asyncio import AsyncConnection

from storage._outages import DatabaseAway, is_outage, outages_named
from storage._session import Pools, UpdateSession, locks_rows, only_reads
from storage._turns import Turn, Turns
from storage._work import NOBODY, Work, current_work
from storage.batcher import Batcher
from storage.engines import create_engine, sqlite_path

__all__ = ["Database", "DatabaseAway", "LostRace", "Transaction", "outages_named"]

T = TypeVar("T")
Params = Mapping[str, Any] | Sequence[Mapping[str, Any]]
BulkRead = Callable[["Transaction", list[Any]], Awaitable[T]]
BulkWrite = Callable[["Transaction", list[Any]], Awaitable[None]]
Deferred = list[tuple[BulkWrite, Any]]

_only_reads = lru_cache(64)(only_reads)  # a statement that is built once is looked at once
_locks_rows = lru_cache(64)(locks_rows)


class LostRace(Exception):
    """Another update wrote the row first. The transport runs this one again, at once."""


class Database:
    def __init__(self, url: str) -> None:
        is_sqlite = bool(sqlite_path(url))
        self.readers = create_engine(url, size=5)
        self.long_readers = create_engine(url, size=1, grows=True)
        # SQLite has one write lock, and a queue for one connection beats sleeping on that lock.
        self.writers = create_engine(url, size=1 if is_sqlite else 10)
        self.turns = Turns(exclusive=is_sqlite, size=1 if is_sqlite else 8)
        self.write_failed_at: float | None = None
        self.damage: str | None = None
        self.deferred = Batcher(self.write_together)
        self.lookups: dict[object, Batcher] = {}
        self.pools = Pools(self.readers, self.long_readers, self.writers)
        self.sync_engines = [pool.sync_engine for pool in self.pools]
        for engine in self.sync_engines:
            event.listen(engine, "do_connect", self._connect)
            event.listen(engine, "handle_error", self._name_outage)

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
        with current_work().queries, outages_named():
            async with self.readers.connect() as connection:
                yield connection

    async def read_together(self, read: BulkRead[T], keys: list[Any]) -> T:
        async with self.transaction() as db:
            return await read(db, keys)

    async def write_together(self, transactions: list[Deferred]) -> None:
        async with self.transaction(urgent=True) as db:
            await db.write_in_bulk([write for deferred in transactions for write in deferred])

    def note_failed_write(self) -> None:
        self.write_failed_at = time.monotonic()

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
        for engine in self.pools:
            await engine.dispose()


class Transaction:
    """The `db` of handlers. As a context manager, it commits, or rolls back on an error."""

    def __init__(self, database: Database, *, urgent: bool = False) -> None:
        self.database = database
        self.work = NOBODY if urgent else current_work()
        self.turn = Turn(database.turns, self.work, self, urgent)
        self.deferred: Deferred = []
        self.fsm: dict[Any, Any] = {}  # an update's changes of FSM state

    @cached_property
    def session(self) -> UpdateSession:
        """The same transaction, for SQLAlchemy's ORM."""
        return UpdateSession(self.database.pools, self.turn)

    @property
    def _has_session(self) -> bool:
        return "session" in vars(self) and self.session.is_set_up

    @property
    def has_writes(self) -> bool:
        return self.turn.held or (self._has_session and self.session.sync_session.has_changes())

    @property
    def has_changes(self) -> bool:
        return bool(self.deferred) or self.has_writes

    @property
    def locked_for(self) -> float:
        """For how many seconds it has had its turn to write. That is 0 until its first write."""
        return time.monotonic() - self.turn.taken_at if self.turn.held else 0

    @property
    def can_commit(self) -> bool:
        """Not inside a savepoint, a stream of rows or a FOR UPDATE, which a commit would break."""
        return not self._has_session or self.session.sync_session.can_commit()

    async def execute(self, statement: Executable, params: Params | None = None) -> Result[Any]:
        """A `select()` before the first write borrows a connection only while it runs."""
        with self.work.queries, outages_named():
            if not self.turn.held and _only_reads(statement):
                async with self.database.readers.connect() as reader:
                    return await reader.execute(statement, params)
            writer: AsyncConnection = await self.session.connection()
            self.turn.locks_rows |= _locks_rows(statement)
            return await writer.execute(statement, params)

    async def look_up(self, read: BulkRead[T], key: object) -> T:
        """Call `read` once for the keys of many updates, this one among them."""
        if self.turn.held:  # only this connection sees its own writes
            return await read(self, [key])
        lookups = self.database.lookups
        if read not in lookups:
            lookups[read] = Batcher(partial(self.database.read_together, read))
        with self.work.queries:
            return cast(T, await lookups[read].submit(key))

    def defer(self, write: BulkWrite, item: object) -> None:
        """Leave a write for the commit, where `write` gets the items of many updates at once."""
        self.deferred.append((write, item))

    async def write_in_bulk(self, deferred: Deferred) -> None:
        for write in dict.fromkeys(write for write, _ in deferred):
            await write(self, [item for its_write, item in deferred if its_write == write])

    async def commit(self) -> None:
        """Store the writes so far, and end the turn to write."""
        if not self.has_changes:
            return
        with self.work.queries, outages_named():
            if self.has_writes:
                await self.session.flush()
            async with self.work.committing(self):
                deferred, self.deferred = self.deferred, []
                if self.turn.held:
                    await self.write_in_bulk(deferred)
                    await self.session.commit_connection()
                    self.database.write_failed_at = None
                elif deferred:  # in one commit with those of other updates
                    with self.work.waits:
                        await self.database.deferred.submit(deferred)
                    self.work.note_commit()

    async def release(self) -> None:
        """Roll back what is not committed, and give back any connection."""
        self.deferred = []
        try:
            if self._has_session and self.session.in_transaction():
                with suppress(DatabaseAway), outages_named():  # a lost connection stores nothing
                    await self.session.close()
        finally:
            self.turn.release()

    async def rollback(self) -> None:
        """Forget all that is not committed: writes, loaded objects and changes of FSM state."""
        await self.release()
        self.fsm.clear()
        if self._has_session:
            self.session.expunge_all()

    def close(self) -> None:
        """End its update. A task that the handler left running must then commit for itself."""
        if self.work.db is self:
            self.work.is_open = False
            self.work = self.turn.work = Work(self.work.name, is_open=False)  # breaks a cycle

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        try:
            if not error:
                await self.commit()
        except DatabaseAway as failure:
            error = failure
            raise
        finally:
            if isinstance(error, DatabaseAway):
                self.database.note_failed_write()
            await self.release()
