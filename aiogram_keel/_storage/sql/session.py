"""The `session` that handlers get. It is SQLAlchemy's, and forgives three things more.

Tasks can share it, `begin()` can follow a query, and a block can commit before its end.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Connection, event, exc
from sqlalchemy.ext.asyncio import (
    AsyncConnection,
    AsyncEngine,
    AsyncSession,
    AsyncSessionTransaction,
)
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.util import await_only, greenlet_spawn

from ..tasks import in_background
from .lazy import LazyConnection

if TYPE_CHECKING:
    from ..unit import UnitOfWork

entered: ContextVar[tuple["Block", ...]] = ContextVar("blocks", default=())


class InnerSession(Session):
    """The synchronous session inside an `UpdateSession`. Its events keep `unit` informed."""

    unit: Callable[[], "UnitOfWork | None"]  # a weak reference
    lazy: LazyConnection | None = None
    deferred_before: dict[SessionTransaction, int]  # by savepoint


@event.listens_for(InnerSession, "after_begin")
def on_begin(session: InnerSession, _transaction: object, connection: Connection) -> None:
    lazy = getattr(connection.connection.dbapi_connection, "lazy", None)
    if lazy and not session.lazy:
        session.lazy, lazy.unit = lazy, session.unit
        if (unit := session.unit()) and not lazy.has_permit:
            lazy.work = unit.work


@event.listens_for(InnerSession, "before_commit")
def store_deferred(session: InnerSession) -> None:
    if (unit := session.unit()) and not session.in_nested_transaction():
        session.flush()
        await_only(unit.store_deferred())


@event.listens_for(InnerSession, "after_commit")
def on_commit(session: InnerSession) -> None:
    if (unit := session.unit()) and unit.checkpoint and not session.in_nested_transaction():
        unit.checkpoint.on_commit()


@event.listens_for(InnerSession, "after_transaction_create")
def on_savepoint(session: InnerSession, transaction: SessionTransaction) -> None:
    if transaction.nested and (unit := session.unit()):
        session.deferred_before[transaction] = len(unit.deferred)


@event.listens_for(InnerSession, "after_soft_rollback")
def drop_deferred(session: InnerSession, transaction: SessionTransaction) -> None:
    """A savepoint takes back what was deferred inside it, such as a job."""
    if transaction in session.deferred_before and (unit := session.unit()):
        del unit.deferred[session.deferred_before.pop(transaction) :]


@event.listens_for(InnerSession, "after_transaction_end")
def on_end(session: InnerSession, transaction: SessionTransaction) -> None:
    if not transaction.parent:
        session.lazy = None
        if (unit := session.unit()) and unit.checkpoint:
            unit.checkpoint.savepoint = None


def close_left(session: InnerSession) -> None:
    if session.lazy and session.lazy.has_permit:
        session.lazy.on_left()
    in_background(greenlet_spawn(session.close))


class PinningConnection(AsyncConnection):
    __slots__ = ()

    async def get_raw_connection(self) -> Any:
        raw: Any = await super().get_raw_connection()
        if lazy := getattr(raw.dbapi_connection, "lazy", None):
            await lazy.pin()
        return raw


class OneTask:
    """A lock that the task which holds it can take again."""

    def __init__(self) -> None:
        self.lock, self.depth = asyncio.Lock(), 0
        self.task: asyncio.Task[Any] | None = None

    async def __aenter__(self) -> None:
        if self.task is not asyncio.current_task():
            await self.lock.acquire()
        self.task, self.depth = asyncio.current_task(), self.depth + 1

    async def __aexit__(self, *_: object) -> None:
        self.depth -= 1
        if not self.depth:
            self.task = None
            self.lock.release()


def one_at_a_time(method: Callable[..., Awaitable[Any]]) -> Any:
    async def wrapper(self: "UpdateSession", *args: Any, **kwargs: Any) -> Any:
        async with self.one_task:
            return await method(self, *args, **kwargs)

    return wrapper


class Block(AsyncSessionTransaction):
    """`async with session.begin()`: all or nothing. After earlier writes, it is a savepoint."""

    session: "UpdateSession"
    savepoint: AsyncSessionTransaction | None = None
    is_outermost = True

    async def start(self, is_ctxmanager: bool = False) -> Self:
        session, unit = self.session, self.session.unit()
        if unit and is_ctxmanager:
            while any(task and block not in entered.get() for block, task in unit.blocks.items()):
                await asyncio.sleep(0.005)  # its commit would store half of another task's block
            self.is_outermost = not any(unit.blocks.values())
            entered.set((*entered.get(), self))
        if unit:
            unit.blocks[self] = asyncio.current_task() if is_ctxmanager else None
        try:
            async with session.one_task:
                if unit and is_ctxmanager:
                    await unit.find_out()
                    if unit.has_changes or not self.is_outermost:
                        self.savepoint = await session.begin_nested()
                inner = session.sync_session
                self.sync_transaction = inner.get_transaction() or inner.begin()
        except BaseException:
            self.leave()
            raise
        return self

    def leave(self) -> None:
        entered.set(tuple(each for each in entered.get() if each is not self))
        if unit := self.session.unit():
            unit.blocks.pop(self, None)

    async def commit(self) -> None:
        await self.session.commit()

    async def rollback(self) -> None:
        await self.session.rollback()

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        unit, savepoint = self.session.unit(), self.savepoint
        innermost = self.session.sync_session.get_nested_transaction()
        own = savepoint if savepoint and savepoint.sync_transaction is innermost else None
        try:
            if error:
                await (own or self).rollback()
            elif unit and self not in unit.blocks:
                raise exc.InvalidRequestError("The handler failed, which rolled this block back")
            else:
                await (own if own and not self.is_outermost else self).commit()
        except BaseException:
            await self.rollback()
            raise
        finally:
            self.leave()


class UpdateSession(AsyncSession):
    sync_session_class = InnerSession
    sync_session: InnerSession

    execute = one_at_a_time(AsyncSession.execute)
    scalar = one_at_a_time(AsyncSession.scalar)
    stream = one_at_a_time(AsyncSession.stream)
    get = one_at_a_time(AsyncSession.get)
    get_one = one_at_a_time(AsyncSession.get_one)
    refresh = one_at_a_time(AsyncSession.refresh)
    flush = one_at_a_time(AsyncSession.flush)
    merge = one_at_a_time(AsyncSession.merge)
    delete = one_at_a_time(AsyncSession.delete)
    close = one_at_a_time(AsyncSession.close)

    def __init__(self, engine: AsyncEngine, unit: Callable[[], "UnitOfWork | None"]) -> None:
        """Every update gets a session, and few use it. Setting it up late saves 3% of all CPU."""
        self.engine, self.unit, self.is_set_up = engine, unit, False

    def set_up(self) -> None:
        self.is_set_up, self.one_task = True, OneTask()
        super().__init__(self.engine, expire_on_commit=False)
        self.sync_session.unit, self.sync_session.deferred_before = self.unit, {}

    if not TYPE_CHECKING:  # or mypy would accept any attribute

        def __getattr__(self, name: str) -> Any:
            """Python asks this only for an attribute that is missing, so on the first use."""
            if vars(self).get("is_set_up", True):
                raise AttributeError(name)
            self.set_up()
            return getattr(self, name)

    def __del__(self) -> None:
        """One that has only read need not be closed. One that has written can no longer commit."""
        lazy = self.is_set_up and self.sync_session.lazy
        if lazy and not (lazy.is_lent or lazy.streams or lazy.loop.is_closed()):
            lazy.loop.call_soon_threadsafe(close_left, self.sync_session)

    def begin(self) -> Block:
        return Block(self)

    async def connection(self, *args: Any, **kwargs: Any) -> Any:
        async with self.one_task:
            if kwargs.get("execution_options") and (unit := self.unit()) and unit.lazy:
                await unit.find_out()
                if unit.can_commit and not unit.has_changes:  # it has only read, so they can hold
                    await super().commit()
            connection = await super().connection(*args, **kwargs)
            connection.__class__ = PinningConnection
            if self.sync_session.lazy:
                await self.sync_session.lazy.lend()
            return connection

    async def commit(self) -> None:
        async with self.one_task:
            if (unit := self.unit()) and unit.checkpoint:
                await unit.checkpoint.release_savepoint()
            await super().commit()
            self.end_bare_blocks()

    async def rollback(self) -> None:
        async with self.one_task:
            if unit := self.unit():
                unit.forget_uncommitted()
            self.end_bare_blocks()
            await super().rollback()

    def end_bare_blocks(self) -> None:
        """`await session.begin()`, with no `async with`, lasts until a commit or a rollback."""
        if (unit := self.unit()) and unit.blocks:
            unit.blocks = {block: task for block, task in unit.blocks.items() if task}
