"""The `session` that handlers get. It holds a connection only while it must."""

import re
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, cast

from sqlalchemy import Engine, TextClause, event
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, async_session
from sqlalchemy.orm import Session, SessionTransaction, SessionTransactionOrigin
from sqlalchemy.util import await_only
from sqlalchemy.util.concurrency import in_greenlet

from storage._write_lock import WriteLock

LOCKS_ROWS = re.compile(r"(?i)\bFOR\s+(NO\s+KEY\s+|KEY\s+)?(UPDATE|SHARE)\b|\badvisory_xact")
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
        if not lock.held and only_reads(clause):
            readers: Engine = self.info["readers"]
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
        session.info["lock"].release(session.info.pop("committed", False))


def frees_its_reader(method: Callable[..., Awaitable[Any]]) -> Any:
    """Without this, a handler that reads and then works for a minute would keep a connection."""

    async def wrapper(self: "UpdateSession", *args: Any, **kwargs: Any) -> Any:
        result = await method(self, *args, **kwargs)
        transaction = self.sync_session.get_transaction()
        implicit = transaction and transaction.origin is SessionTransactionOrigin.AUTOBEGIN
        if implicit and not (self.info["lock"].held or self.in_nested_transaction()):  # noqa: SIM102
            if not self.has_changes():
                await self.commit()  # it has nothing to store, and expires no object
        return result

    return wrapper


class UpdateSession(AsyncSession):
    sync_session_class = RoutingSession

    execute = frees_its_reader(AsyncSession.execute)
    scalar = frees_its_reader(AsyncSession.scalar)
    get = frees_its_reader(AsyncSession.get)
    get_one = frees_its_reader(AsyncSession.get_one)
    refresh = frees_its_reader(AsyncSession.refresh)

    def __init__(self, readers: AsyncEngine, writers: AsyncEngine, lock: WriteLock) -> None:
        """Every update gets one and few use it, so the real set-up waits for the first use."""
        self.parts = readers, writers, lock
        self.is_used = False

    if not TYPE_CHECKING:  # or mypy would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name in ("parts", "is_used") or self.is_used:
                raise AttributeError(name)
            (readers, writers, lock), self.is_used = self.parts, True
            info = {"readers": readers.sync_engine, "lock": lock}
            AsyncSession.__init__(self, writers, expire_on_commit=False, info=info)
            return getattr(self, name)

    def has_changes(self) -> bool:
        return self.in_transaction() and bool(self.new or self.dirty or self.deleted)
