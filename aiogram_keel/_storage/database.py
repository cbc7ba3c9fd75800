"""The database, and transactions that connect only when they must and lock only once they write."""

import asyncio
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any, Self, TypeVar, cast

from sqlalchemy import Executable, Result, Table, event, select, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.engine import Dialect, ExceptionContext
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession

from aiogram_keel._project import get_logger
from aiogram_keel._storage.batcher import Batcher
from aiogram_keel._storage.outages import DatabaseAway, is_outage, is_refusal, outages_named
from aiogram_keel._storage.sql.checkpoint import Checkpoint
from aiogram_keel._storage.sql.driver import create_line_engine
from aiogram_keel._storage.sql.line import Line, own_transaction
from aiogram_keel._storage.sql.pools import create_pools
from aiogram_keel._storage.sql.session import UpdateSession
from aiogram_keel._storage.tasks import in_background
from aiogram_keel._storage.work import NOBODY, Work, current, current_work
from aiogram_keel._timings import USUAL, Timings

__all__ = ["Database", "DatabaseAway", "LostRace", "Transaction", "outages_named"]

logger = get_logger("storage.database")
T = TypeVar("T")
Params = Mapping[str, Any] | Sequence[Mapping[str, Any]]
BulkRead = Callable[["Transaction", list[Any]], Awaitable[T]]
BulkWrite = Callable[["Transaction", list[Any]], Awaitable[None]]
Deferred = list[tuple[BulkWrite, Any]]

# A write that is slow, or waits for a lock, must not hold up the others in its batch.
_BATCH_LIMIT = text("SET LOCAL statement_timeout = 1000")
_innermost: ContextVar["Transaction | None"] = ContextVar("transaction", default=None)


class LostRace(Exception):
    """Another update wrote the row first. The transport runs this one again, at once."""


class Database:
    def __init__(self, url: str, *, foreign_keys: bool = False, timings: Timings = USUAL) -> None:
        self.pools = pools = create_pools(url, foreign_keys, timings)
        self.turns, self.timings = pools.turns, timings
        # The engine of `session`. Any session that a fork makes on it follows the same rules.
        self.writers = self.readers = self.long_readers = create_line_engine(pools, urgent=False)
        self._urgent_engine = create_line_engine(pools, urgent=True)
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
        with outages_named():
            return dialect.connect(*args, **options)

    def _name_outage(self, context: ExceptionContext) -> None:
        """The bot tries its own queries again. A refusal of a fork's is that code's affair."""
        error = context.sqlalchemy_exception or context.original_exception
        if not (isinstance(error, Exception) and is_outage(error)):
            return
        if context.dialect is self.writers.dialect and is_refusal(error):
            return
        current.get().note_outage()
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

    async def _look_up(self, read: BulkRead[T], key: object, urgent: bool = True) -> T:
        async def read_urgently(keys: list[Any]) -> T:
            async with self.reading(urgent=True) as connection:
                return await read(cast(Transaction, connection), keys)

        if read not in self.lookups:
            together = read_urgently if urgent else partial(self.read_together, read)
            self.lookups[read] = Batcher(together)
        with current_work().queries:
            return cast(T, await self.lookups[read].submit(key))

    async def write_together(self, transactions: list[Deferred]) -> None:
        async with self.transaction(urgent=True) as db:
            if not self.turns.exclusive:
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

    _checkpoint: Checkpoint | None = None
    _is_closed = False
    _block_task: asyncio.Task[Any] | None = None  # the one that is inside `async with db`

    def __init__(self, database: Database, *, urgent: bool = False) -> None:
        self.database, self._is_urgent = database, urgent
        self.work = NOBODY if urgent else current.get()
        self.deferred: Deferred = []
        self._late: Deferred = []  # from a task that has missed its update's final commit
        self.blocks: dict[object, asyncio.Task[Any] | None] = {}  # the open `begin()` blocks
        self.fsm: dict[Any, Any] = {}  # an update's changes of FSM state

    @cached_property
    def session(self) -> UpdateSession:
        """The same transaction, for SQLAlchemy's ORM."""
        database = self.database
        engine = database._urgent_engine if self._is_urgent else database.writers
        return UpdateSession(engine, weakref.ref(self))

    @property
    def _has_session(self) -> bool:
        return "session" in vars(self) and self.session.is_set_up

    @property
    def _line(self) -> Line | None:
        """From its first statement until its commit or rollback."""
        return self.session.sync_session.line if self._has_session else None

    @property
    def _is_begun(self) -> bool:
        return self._has_session and self.session.in_transaction()

    @property
    def has_writes(self) -> bool:
        if not self._has_session:
            return False
        line, session = self._line, self.session
        is_pending = session.in_transaction() and (session.new or session.dirty or session.deleted)
        return bool(is_pending or (line and (line.has_turn or line.lost)))

    @property
    def has_changes(self) -> bool:
        return bool(self.deferred) or self.has_writes

    @property
    def locked_for(self) -> float:
        """For how many seconds it has had its turn to write. That is 0 until its first write."""
        since = self._line and self.database.turns.holders.get(self._line)
        return time.monotonic() - since if since else 0

    @property
    def can_commit(self) -> bool:
        """Not in a block, a savepoint, a stream or a FOR UPDATE, which a commit would break."""
        if self.blocks or self._block_task or (self._line and not self._line.can_commit):
            return False
        if not self._is_begun:
            return True
        own = self._checkpoint and self._checkpoint.is_innermost
        return self.session.is_active and (own or not self.session.in_nested_transaction())

    async def execute(self, statement: Executable, params: Params | None = None) -> Result[Any]:
        async with self.session.one_task:
            connection = await AsyncSession.connection(self.session)
            return await connection.execute(statement, params)

    async def look_up(self, read: BulkRead[T], key: object) -> T:
        """Call `read` once for the keys of many updates, this one among them."""
        if self._line and self._line.may_have_written:  # only this connection would see that
            return await read(self, [key])
        return await self.database._look_up(read, key, urgent=False)

    def defer(self, write: BulkWrite, item: object) -> None:
        """Leave a write for the commit, where `write` gets the items of many updates at once."""
        if self._is_late:
            self._late.append((write, item))
            in_background(self._store_late(asyncio.current_task()))
        else:
            self.deferred.append((write, item))

    @property
    def _is_late(self) -> bool:
        """Whether a task is asking that its handler has left behind."""
        work = self.work
        return self._is_closed or (work.db is self and not (work.is_working or work.is_patient))

    async def _store_late(self, task: asyncio.Task[Any] | None) -> None:
        """It goes with that task's own commit, if the task has other writes or commits at once."""
        while self._late and task and not task.done() and (self.has_writes or self.blocks):
            await asyncio.sleep(0.05)
        late, self._late = self._late, []
        while late:
            try:
                await self.database.deferred.submit(late)
                return
            except DatabaseAway as error:
                if error.may_be_the_query:
                    raise RuntimeError(f"A deferred write may be lost; {error}") from None
                logger.warning("A deferred write is waiting; %s", error)
                await asyncio.sleep(2)

    async def write_in_bulk(self, deferred: Deferred) -> None:
        for write in dict.fromkeys(write for write, _ in deferred):
            await write(self, [item for its_write, item in deferred if its_write == write])

    async def commit(self) -> None:
        """Store the writes so far, and end the turn to write."""
        if self._line and self._line.is_broken and not self.has_writes:  # it had only read
            await self.session.close()
        if not self._is_begun:
            await self._store_deferred()
        if self._is_begun:
            await self.session.commit()
            if self._is_urgent:
                self.database.write_failed_at = None

    async def _commit_early(self) -> None:
        """A Connection that the handler has in its hands stays usable."""
        if not (self._line and self._line.is_lent):
            return await self.commit()
        async with self.session.one_task:
            if self._checkpoint:
                await self._checkpoint.release_savepoint()
            await self.session.flush()
            await self._store_deferred()
            await self._line.commit()
            return self._checkpoint.note_commit() if self._checkpoint else None

    async def _store_deferred(self) -> None:
        """With this transaction's other writes. If it has none, with those of other updates."""
        if self._is_late:
            deferred, self._late = self._late, []
        else:
            deferred, self.deferred = self.deferred, []
        if deferred and not (await self._may_share() and await self._share_commit(deferred)):
            await self.write_in_bulk(deferred)
        if deferred and self.deferred and not self._is_late:  # a write has deferred more
            await self._store_deferred()

    async def _may_share(self) -> bool:
        """A shared commit cannot give up, so a fork's code does not wait there for a lock."""
        turns = self.database.turns
        is_locked = turns.exclusive and (turns.holders or turns.locked_out_since)
        if is_locked and not (self._is_urgent or self.work.is_patient):
            return False
        return not (self._line and await self._line.has_written())

    async def _share_commit(self, deferred: Deferred) -> bool:
        marks = Transaction(self.database, urgent=True)
        try:
            async with self.work.committing(marks):
                with self.work.queries, self.database.turns.counted(self.work):
                    await self.database.deferred.submit(deferred + marks.deferred)
        except DatabaseAway as error:
            if error.was_refused and not self._is_urgent:
                return False
            raise
        self.work.note_commit()
        return True

    async def _find_out(self) -> None:
        """Bring `has_changes` up to date: a query may have written, as the database knows."""
        if self._line:
            await self._line.is_kept()

    def _forget_uncommitted(self) -> None:
        if self._is_late:
            self._late = []
        else:
            self.deferred, self._checkpoint = [], None

    def _break_other_tasks_blocks(self) -> None:
        """What is left of such a block must not be committed without its beginning."""
        task = asyncio.current_task()
        self.blocks = {block: owner for block, owner in self.blocks.items() if owner is task}

    async def release(self) -> None:
        """Roll back what is not committed, and give back any connection."""
        self._forget_uncommitted()
        self._break_other_tasks_blocks()
        if self._is_begun:
            with suppress(DatabaseAway):  # a lost connection stores nothing
                await self.session.close()

    async def rollback(self) -> None:
        """Forget all that is not committed: writes, loaded objects and changes of FSM state."""
        await self.release()
        self.fsm.clear()
        if self._has_session:
            self.session.expunge_all()

    def close(self) -> None:
        """End its update. A task that the handler left running must then commit for itself."""
        if self.work.db is self:
            self._is_closed = True
            self.work, self._checkpoint = Work(self.work.name, is_open=False), None  # no cycles

    async def __aenter__(self) -> Self:
        self._block_task, self._around = asyncio.current_task(), _innermost.get()
        _innermost.set(self)
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        _innermost.set(self._around)
        self._block_task = self._around = None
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


def _callers_transaction() -> Transaction | None:
    """The one that a write belongs to whose caller names none, as with `jobs.later`."""
    block, work = _innermost.get(), current_work()
    if block and block._block_task is asyncio.current_task():
        return block
    is_in_time = work.is_working or work.is_patient
    return cast(Transaction | None, own_transaction() or (work.db if is_in_time else None))
