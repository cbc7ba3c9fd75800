"""The `session` that handlers get: SQLAlchemy's, but it holds a connection only while it must.

A plain session keeps its connection from the first query to the commit, so a few slow handlers
would use up the pool. Here a read borrows a connection and gives it back at once. From the first
write on, everything goes to one writing connection, under the transaction's turn to write.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable, Generator
from typing import TYPE_CHECKING, Any, NamedTuple

from sqlalchemy import Engine, TextClause, event
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.util import await_only
from sqlalchemy.util.concurrency import in_greenlet

from storage._turns import Turn

LOCKS_ROWS = re.compile(r"(?i)\bFOR\s+(NO\s+KEY\s+|KEY\s+)?(UPDATE|SHARE)\b|pg_\w*advisory_")
WRITES = re.compile(r"(?i)\b(INSERT\s+INTO|UPDATE\s+\S+\s+SET|DELETE\s+FROM)\b")


class Pools(NamedTuple):
    readers: AsyncEngine
    long_readers: AsyncEngine  # for a stream or a lazy load, which keeps its connection a while
    writers: AsyncEngine


def only_reads(statement: Any) -> bool:
    if isinstance(statement, TextClause):
        is_query = bool(re.match(r"(?i)[\s(]*(SELECT|WITH)\b", statement.text))
    else:
        is_query = getattr(statement, "is_select", False)
    return is_query and not (LOCKS_ROWS.search(sql := str(statement)) or WRITES.search(sql))


def locks_rows(statement: Any) -> bool:
    is_query = isinstance(statement, TextClause) or getattr(statement, "is_select", False)
    return is_query and bool(LOCKS_ROWS.search(str(statement)))


class RoutingSession(Session):
    """The synchronous session inside an `UpdateSession`. It chooses each query's connection."""

    def __init__(self, pools: Pools, turn: Turn, **options: Any) -> None:
        super().__init__(**options)
        self.pools, self.turn = pools, turn
        self.one_call = asyncio.Lock()
        self.cursors: list[Any] = []  # the results of `stream`; None for one that is opening
        self.deferred_before: dict[SessionTransaction, int] = {}  # by savepoint

    def get_bind(self, mapper: Any = None, *, clause: Any = None, **_: Any) -> Engine:
        if not (self.turn.held or self.in_nested_transaction()) and only_reads(clause):
            is_brief = self.one_call.locked() and not self.streams
            return (self.pools.readers if is_brief else self.pools.long_readers).sync_engine
        if not self.turn.held and in_greenlet():  # outside one, it only asks for the dialect
            await_only(self.turn.take())
        self.turn.locks_rows |= self.turn.held and locks_rows(clause)
        return self.pools.writers.sync_engine

    @property
    def streams(self) -> bool:
        """Whether a cursor is open, which a commit would close. No public name tells that."""
        return not all(getattr(cursor, "_soft_closed", False) for cursor in self.cursors)

    def has_changes(self) -> bool:
        return self.in_transaction() and bool(self.new or self.dirty or self.deleted)

    def can_commit(self) -> bool:
        """Whether a commit that the handler did not ask for would leave its code undisturbed."""
        return not (self.streams or self.in_nested_transaction() or self.turn.locks_rows)


@event.listens_for(RoutingSession, "after_commit")
def note_commit(session: RoutingSession) -> None:
    if session.turn.held and not session.in_nested_transaction():
        session.turn.work.note_commit()


@event.listens_for(RoutingSession, "after_transaction_create")
def note_savepoint(session: RoutingSession, transaction: SessionTransaction) -> None:
    if transaction.nested and (db := session.turn.db()):
        session.deferred_before[transaction] = len(db.deferred)


@event.listens_for(RoutingSession, "after_soft_rollback")
def drop_deferred(session: RoutingSession, transaction: SessionTransaction) -> None:
    """A savepoint takes back what was deferred inside it, such as a job."""
    if transaction in session.deferred_before and (db := session.turn.db()):
        del db.deferred[session.deferred_before.pop(transaction) :]


@event.listens_for(RoutingSession, "after_transaction_end")
def end_turn(session: RoutingSession, transaction: SessionTransaction) -> None:
    if not transaction.parent:
        session.cursors.clear()
        session.turn.release()


def one_at_a_time(method: Callable[..., Awaitable[Any]], writes: bool = False) -> Any:
    """Lets tasks share a session, and gives a reading connection back after each call."""

    async def wrapper(self: "UpdateSession", *args: Any, **kwargs: Any) -> Any:
        with self.turn.work.queries:
            async with self.sync_session.one_call:
                if writes:
                    await AsyncSession.connection(self)
                try:
                    result = await method(self, *args, **kwargs)
                except SQLAlchemyError:
                    await self.free_reader()
                    raise
                await self.free_reader()
                return result

    return wrapper


class Block:
    """`async with session.begin()`. Unlike SQLAlchemy's, it allows a commit inside the block."""

    def __init__(self, session: AsyncSession) -> None:
        self.session, self.commit, self.rollback = session, session.commit, session.rollback

    def __await__(self) -> Generator[Any, None, "Block"]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> "Block":
        return self

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        try:
            if not error:
                await self.commit()
        finally:
            await self.rollback()


class UpdateSession(AsyncSession):
    sync_session_class = RoutingSession
    sync_session: RoutingSession

    execute = one_at_a_time(AsyncSession.execute)
    scalar = one_at_a_time(AsyncSession.scalar)
    get = one_at_a_time(AsyncSession.get)
    get_one = one_at_a_time(AsyncSession.get_one)
    refresh = one_at_a_time(AsyncSession.refresh)
    flush = one_at_a_time(AsyncSession.flush)
    connection = one_at_a_time(AsyncSession.connection)
    commit_connection = one_at_a_time(AsyncSession.commit)
    # These read and then leave a change, which would keep the reader until the commit.
    merge = one_at_a_time(AsyncSession.merge, writes=True)
    delete = one_at_a_time(AsyncSession.delete, writes=True)

    def __init__(self, pools: Pools, turn: Turn) -> None:
        """Every update gets a session, and few use it. Setting it up late saves 3% of all CPU."""
        self.pools, self.turn, self.is_set_up = pools, turn, False

    def set_up(self) -> None:
        self.is_set_up = True
        options: dict[str, Any] = {"pools": self.pools, "turn": self.turn}
        super().__init__(self.pools.writers, expire_on_commit=False, **options)

    if not TYPE_CHECKING:  # or mypy would accept any attribute

        def __getattr__(self, name: str) -> Any:
            """Python asks this only for an attribute that is missing, so on the first use."""
            if vars(self).get("is_set_up", True):
                raise AttributeError(name)
            self.set_up()
            return getattr(self, name)

    async def commit(self) -> None:
        """The same as `db.commit()`, which adds the deferred writes and the handler's mark."""
        if db := self.turn.db():
            await db.commit()
        if self.in_transaction():
            await self.commit_connection()

    async def rollback(self) -> None:
        if db := self.turn.db():
            db.deferred.clear()
        await super().rollback()

    def begin(self) -> Any:
        return Block(self)

    async def stream(self, *args: Any, **kwargs: Any) -> Any:
        (cursors := self.sync_session.cursors).append(None)
        try:
            cursors.append(result := await super().stream(*args, **kwargs))
        finally:
            if None in cursors:
                cursors.remove(None)
        return result

    async def free_reader(self) -> None:
        session = self.sync_session
        is_reading = session.in_transaction() and session.is_active and not session.turn.held
        if is_reading and session.can_commit() and not session.has_changes():
            await AsyncSession.commit(self)  # it has nothing to store, and expires no object
