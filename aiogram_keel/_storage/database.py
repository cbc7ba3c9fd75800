"""The database, and transactions that connect only when they must and lock only once they write."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, Self, TypeVar, cast

from sqlalchemy import Executable, Result, Table, event, select, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.engine import Dialect, ExceptionContext
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession

from .._timings import USUAL, Timings
from . import tables
from .batcher import Batcher
from .outages import READ_ONLY, DatabaseAway, is_outage, is_refusal, sqlstate
from .outages import outages_named as outages_named
from .sql.driver import create_lazy_engine, kind_of_connection
from .sql.pools import create_pools
from .unit import BulkWrite, Deferred, UnitOfWork, innermost
from .work import current, current_work

T = TypeVar("T")
Params = Mapping[str, Any] | Sequence[Mapping[str, Any]]
BulkRead = Callable[["Transaction", list[Any]], Awaitable[T]]

# A write that is slow, or waits for a lock, must not hold up the others in its batch.
_BATCH_LIMIT = text("SET LOCAL statement_timeout = 1000")


class LostRace(Exception):
    """Another update wrote the row first. The transport runs this one again, at once."""


class Database:
    def __init__(self, url: str, *, foreign_keys: bool = False, timings: Timings = USUAL) -> None:
        tables.place_for(url)
        self.pools = pools = create_pools(url, foreign_keys, timings)
        self.permits, self.timings = pools.permits, timings
        # The engine of `session`. Any session that an owner makes on it follows the same rules.
        self.writers = self.readers = self.long_readers = create_lazy_engine(pools, urgent=False)
        self.urgent_engine = create_lazy_engine(pools, urgent=True)
        self.write_failed_at: float | None = None
        self.damage: str | None = None
        self.deferred = Batcher(self.write_together)
        self.leases: set[Any] = set()  # those that this process holds
        self.lookups: dict[object, Batcher] = {}
        self.sync_engines = [engine.sync_engine for engine in pools.engines]
        for engine in self.sync_engines:
            event.listen(engine, "do_connect", self._connect)
            event.listen(engine, "handle_error", self._name_outage)

    def _connect(self, dialect: Dialect, _record: object, args: Any, options: Any) -> Any:
        """The URL has worked at the start, so whatever is wrong now can pass."""
        try:
            return dialect.connect(*args, **options)
        except Exception as error:
            raise DatabaseAway(error, is_connecting=True) from None

    def _name_outage(self, context: ExceptionContext) -> None:
        """The bot tries its own queries again. A refusal of an owner's is that code's affair."""
        error = context.sqlalchemy_exception or context.original_exception
        if not (isinstance(error, Exception) and is_outage(error)):
            return
        if context.dialect is self.writers.dialect and is_refusal(error):
            return
        if sqlstate(error) == READ_ONLY:  # a session that began in such a spell stays so for ever
            context.is_disconnect = True
        current.get().on_outage()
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
    async def reading(self, *, urgent: bool = False) -> AsyncIterator[AsyncConnection]:
        engine = self.pools.own_readers if urgent else self.readers
        with current_work().queries:
            async with engine.connect() as connection:
                yield connection

    async def read_together(self, read: BulkRead[T], keys: list[Any]) -> T:
        async with self.transaction() as db:
            return await read(db, keys)

    async def write_together(self, transactions: list[Deferred]) -> None:
        async with self.transaction(urgent=True) as db:
            if not self.permits.exclusive:
                await db.execute(_BATCH_LIMIT)
            await db.write_in_bulk([write for deferred in transactions for write in deferred])

    def note_failed_write(self) -> None:
        self.write_failed_at = time.monotonic()

    async def is_well(self) -> bool:
        if self.damage or (self.write_failed_at and time.monotonic() - self.write_failed_at < 10):
            return False  # a full disk still answers reads
        try:
            async with asyncio.timeout(2), self.reading(urgent=True) as connection:
                await connection.execute(select(1))
        except (DatabaseAway, TimeoutError):
            return False
        return True

    async def close(self) -> None:
        for engine in self.pools.engines:
            await engine.dispose()


class Transaction:
    """The `db` of handlers. As a context manager, it commits, or rolls back on an error."""

    def __init__(self, database: Database, *, urgent: bool = False) -> None:
        self.database, self._unit = database, UnitOfWork(database, urgent, expose)

    @property
    def session(self) -> AsyncSession:
        """The same transaction, for SQLAlchemy's ORM."""
        return self._unit.session

    @property
    def deferred(self) -> Deferred:
        return self._unit.deferred

    @property
    def has_writes(self) -> bool:
        return self._unit.has_writes

    @property
    def has_changes(self) -> bool:
        return self._unit.has_changes

    @property
    def locked_for(self) -> float:
        """For how many seconds it has held its permit to write. That is 0 until its first write."""
        since = self._unit.lazy and self.database.permits.holders.get(self._unit.lazy)
        return time.monotonic() - since if since else 0

    @property
    def can_commit(self) -> bool:
        """Not in a block, a savepoint, a stream or a FOR UPDATE, which a commit would break."""
        return self._unit.can_commit

    async def execute(self, statement: Executable, params: Params | None = None) -> Result[Any]:
        async with self._unit.session.one_task:
            connection = await AsyncSession.connection(self.session)
            return await connection.execute(statement, params)

    async def look_up(self, read: BulkRead[T], key: object) -> T:
        """Call `read` once for the keys of many updates, this one among them."""
        if (lazy := self._unit.lazy) and lazy.may_have_written:  # only it would see that
            return await read(self, [key])
        return await look_up(self.database, read, key, urgent=False)

    def defer(self, write: BulkWrite, item: object) -> None:
        """Leave a write for the commit, where `write` gets the items of many updates at once."""
        self._unit.defer(write, item)

    async def write_in_bulk(self, deferred: Deferred) -> None:
        await self._unit.write_in_bulk(deferred)

    async def commit(self) -> None:
        """Store the writes so far, and let others write."""
        await self._unit.commit()

    async def release(self) -> None:
        """Roll back what is not committed, and give back any connection."""
        await self._unit.release()

    async def rollback(self) -> None:
        """Forget all that is not committed: writes, loaded objects and changes of FSM state."""
        await self._unit.rollback()

    def close(self) -> None:
        """End its update. A task that the handler left running must then commit for itself."""
        self._unit.close()

    async def __aenter__(self) -> Self:
        self._unit.block_task, self._around = asyncio.current_task(), innermost.get()
        innermost.set(self._unit)
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        innermost.set(self._around)
        self._unit.block_task = self._around = None
        try:
            if not error:
                return await self.commit()
        except BaseException as failure:
            error = failure
            raise
        finally:
            if isinstance(error, DatabaseAway):
                self.database.note_failed_write()
            if error:
                await self.release()


def unit_of(db: Transaction) -> UnitOfWork:
    return db._unit  # noqa: SLF001 (the library's one way behind the face)


def expose(unit: UnitOfWork) -> Transaction:
    """Another face for a unit. It keeps none itself, as a cycle would cost 5% more CPU."""
    if unit.is_main and unit.work.is_open:
        return unit.work.db
    vars(db := Transaction.__new__(Transaction)).update(database=unit.database, _unit=unit)
    return db


@asynccontextmanager
async def writing(database: Database) -> AsyncIterator[AsyncConnection]:
    """An urgent transaction for the inbox, which makes one for each poll. It needs no session."""
    lazy = kind_of_connection(database.pools)(database.pools, urgent=True)
    try:
        await lazy.open()
        connection = cast(AsyncConnection, lazy.real)
        yield connection
        try:
            await connection.commit()
        except Exception:
            with suppress(Exception):  # SQLAlchemy would pool it with its transaction open
                await connection.rollback()
            raise
        database.write_failed_at = None
    except DatabaseAway:
        database.note_failed_write()
        raise
    finally:
        await lazy.close()


async def look_up(database: Database, read: BulkRead[T], key: object, urgent: bool = True) -> T:
    async def read_urgently(keys: list[Any]) -> T:
        async with database.reading(urgent=True) as connection:
            return await read(cast(Transaction, connection), keys)

    if read not in database.lookups:
        together = read_urgently if urgent else partial(database.read_together, read)
        database.lookups[read] = Batcher(together)
    with current_work().queries:
        return cast(T, await database.lookups[read].submit(key))
