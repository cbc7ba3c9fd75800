"""The `session` that handlers get. It holds a connection only while it must."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Generator
from typing import TYPE_CHECKING, Any, cast

from sqlalchemy import Engine, TextClause, event
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.ext.asyncio import AsyncSession, async_session
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.util import await_only
from sqlalchemy.util.concurrency import in_greenlet

from storage._write_lock import WriteLock

if TYPE_CHECKING:
    from storage.database import Database

LOCKS_ROWS = re.compile(r"(?i)\bFOR\s+(NO\s+KEY\s+|KEY\s+)?(UPDATE|SHARE)\b|pg_\w*advisory_")
WRITES = re.compile(r"(?i)\b(INSERT\s+INTO|UPDATE\s+\S+\s+SET|DELETE\s+FROM)\b")


def only_reads(statement: Any) -> bool:
    if isinstance(statement, TextClause):
        is_query = bool(re.match(r"(?i)[\s(]*(SELECT|WITH)\b", statement.text))
    else:
        is_query = getattr(statement, "is_select", False)
    return is_query and not (LOCKS_ROWS.search(sql := str(statement)) or WRITES.search(sql))


class RoutingSession(Session):
    """Reads go to a reader. From the first write on, everything goes to the one writer."""

    def get_bind(self, mapper: Any = None, *, clause: Any = None, **_: Any) -> Engine:
        lock: WriteLock = self.info["lock"]
        if not (lock.held or self.in_nested_transaction()) and only_reads(clause):
            is_brief = self.info["turn"].locked() and "streams" not in self.info
            readers: Engine = self.info["readers" if is_brief else "long_readers"]
            return readers
        if not lock.held and in_greenlet():  # outside one, the caller only asks for the dialect
            await_only(lock.acquire(cast(AsyncSession, async_session(self))))
        assert isinstance(self.bind, Engine)
        return self.bind


@event.listens_for(RoutingSession, "after_commit")
def note_commit(session: Session) -> None:
    session.info["committed"] = not session.in_nested_transaction()


@event.listens_for(RoutingSession, "after_transaction_end")
def release_lock(session: Session, transaction: SessionTransaction) -> None:
    if not transaction.parent:
        session.info.pop("streams", None)
        session.info["lock"].release(session.info.pop("committed", False))


def in_turn(method: Callable[..., Awaitable[Any]], writes: bool = False) -> Any:
    """Calls take turns, so that tasks can share a session, and none leaves a reader connected."""

    async def wrapper(self: "UpdateSession", *args: Any, **kwargs: Any) -> Any:
        async with self.info["turn"]:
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
            if self.session.in_transaction():
                await self.rollback()


class UpdateSession(AsyncSession):
    sync_session_class = RoutingSession

    execute = in_turn(AsyncSession.execute)
    scalar = in_turn(AsyncSession.scalar)
    get = in_turn(AsyncSession.get)
    get_one = in_turn(AsyncSession.get_one)
    refresh = in_turn(AsyncSession.refresh)
    flush = in_turn(AsyncSession.flush)
    commit = in_turn(AsyncSession.commit)
    connection = in_turn(AsyncSession.connection)
    # These read and then leave a change, which would keep the reader until the commit.
    merge = in_turn(AsyncSession.merge, writes=True)
    delete = in_turn(AsyncSession.delete, writes=True)

    def __init__(self, database: "Database", lock: WriteLock) -> None:
        """Every update gets one and few use it, so the real set-up waits for the first use."""
        self.parts = database, lock
        self.is_used = False

    if not TYPE_CHECKING:  # or mypy would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name in ("parts", "is_used") or self.is_used:
                raise AttributeError(name)
            (database, lock), self.is_used = self.parts, True
            info = {"lock": lock, "turn": asyncio.Lock(), "readers": database.readers.sync_engine}
            info["long_readers"] = database.long_readers.sync_engine
            AsyncSession.__init__(self, database.writers, expire_on_commit=False, info=info)
            return getattr(self, name)

    def begin(self) -> Any:
        return Block(self)

    async def stream(self, *args: Any, **kwargs: Any) -> Any:
        self.info["streams"] = True  # a commit would close its cursor
        return await super().stream(*args, **kwargs)

    async def free_reader(self) -> None:
        busy = self.info["lock"].held or "streams" in self.info or self.in_nested_transaction()
        if self.in_transaction() and self.is_active and not (busy or self.has_changes()):
            await AsyncSession.commit(self)  # it has nothing to store, and expires no object

    def has_changes(self) -> bool:
        return self.in_transaction() and bool(self.new or self.dirty or self.deleted)
