"""Transactions that connect only when they must, and lock only from their first write."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from typing import Any, Self, TypeVar, cast

from sqlalchemy import Executable, Result, Table, exc, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.asyncio import AsyncConnection

from storage.batcher import Batcher
from storage.engines import create_engine, describe, is_outage, sqlite_path

T = TypeVar("T")
Params = Mapping[str, Any] | Sequence[Mapping[str, Any]]
BulkRead = Callable[["Transaction", list[Any]], Awaitable[T]]
BulkWrite = Callable[["Transaction", list[Any]], Awaitable[None]]
Deferred = list[tuple[BulkWrite, Any]]


class DatabaseAway(Exception):
    """The database is down, full or locked: the same work can succeed later."""

    def __init__(self, cause: Exception) -> None:
        super().__init__(f"database away: {describe(cause)}")
        self.timed_out = isinstance(cause, TimeoutError | exc.TimeoutError)  # maybe just this query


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
        self.readers = create_engine(url, size=5)
        # SQLite has one write lock, and a queue for one connection beats sleeping on that lock.
        self.writers = create_engine(url, size=1 if sqlite_path(url) else 10)
        self.write_failed_at: float | None = None
        self.deferred = Batcher(self.write_together)
        self.lookups: dict[object, Batcher] = {}

    def insert(self, table: Table) -> sqlite.Insert | postgresql.Insert:
        """An INSERT that has this database's `on_conflict_do_nothing` and `_do_update`."""
        return sqlite.insert(table) if self.writers.name == "sqlite" else postgresql.insert(table)

    def transaction(self) -> "Transaction":
        return Transaction(self)

    @asynccontextmanager
    async def reading(self) -> AsyncIterator[AsyncConnection]:
        with outages_named():
            async with self.readers.connect() as connection:
                yield connection

    async def read_together(self, read: BulkRead[T], keys: list[Any]) -> T:
        async with self.transaction() as db:
            return await read(db, keys)

    async def write_together(self, transactions: list[Deferred]) -> None:
        async with self.transaction() as db:
            await db.write_in_bulk([write for deferred in transactions for write in deferred])

    async def is_well(self) -> bool:
        if self.write_failed_at and time.monotonic() - self.write_failed_at < 10:
            return False  # a full disk still answers reads
        try:
            async with asyncio.timeout(2), self.reading() as connection:
                await connection.execute(select(1))
        except (DatabaseAway, TimeoutError):
            return False
        return True

    async def close(self) -> None:
        await self.readers.dispose()
        await self.writers.dispose()


class Transaction:
    """As a context manager, it commits on success and rolls back on an error."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.writer: AsyncConnection | None = None
        self.deferred: Deferred = []

    async def execute(self, statement: Executable, params: Params | None = None) -> Result[Any]:
        """A `select()` before the first write borrows a connection only while it runs."""
        if statement.is_select and not self.writer:
            async with self.database.reading() as reader:
                return await reader.execute(statement, params)
        with outages_named():
            self.writer = self.writer or await self.database.writers.connect()
            return await self.writer.execute(statement, params)

    async def look_up(self, read: BulkRead[T], key: object) -> T:
        """Call `read` once for the keys of many updates, this one among them."""
        if self.writer:  # only this connection sees its own writes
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
        """Store the writes so far and free the lock. Do this before waiting for Telegram."""
        deferred, self.deferred = self.deferred, []
        if deferred and not self.writer:
            await self.database.deferred.submit(deferred)
        elif self.writer:
            await self.write_in_bulk(deferred)
            with outages_named():
                await self.writer.commit()
            self.database.write_failed_at = None
            await self.release()

    async def release(self) -> None:
        writer, self.writer = self.writer, None
        if writer:
            with outages_named():
                await writer.close()  # rolls back what is not committed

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
                self.database.write_failed_at = time.monotonic()
            await self.release()
