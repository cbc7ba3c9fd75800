"""The `session` that handlers get. It is SQLAlchemy's, and forgives three things more.

Tasks can share it, `begin()` can follow a query, and a block can commit before its end.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Connection, event, exc
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, AsyncSessionTransaction
from sqlalchemy.orm import Session, SessionTransaction
from sqlalchemy.util import await_only, greenlet_spawn

from aiogram_keel._storage.tasks import in_background

entered: ContextVar[tuple["Block", ...]] = ContextVar("blocks", default=())


class InnerSession(Session):
    """The synchronous session inside an `UpdateSession`. Its events keep `db` informed."""

    db: Callable[[], Any]  # a weak reference: a cycle for each update would cost 5% more CPU
    line: Any = None
    deferred_before: dict[SessionTransaction, int]  # by savepoint


@event.listens_for(InnerSession, "after_begin")
def note_line(session: InnerSession, _transaction: object, connection: Connection) -> None:
    line = getattr(connection.connection.dbapi_connection, "line", None)
    if line and not session.line:
        session.line, line.db = line, session.db
        if (db := session.db()) and not line.has_turn:
            line.work = db.work


@event.listens_for(InnerSession, "before_commit")
def store_deferred(session: InnerSession) -> None:
    if (db := session.db()) and not session.in_nested_transaction():
        session.flush()
        await_only(db._store_deferred())


@event.listens_for(InnerSession, "after_commit")
def note_commit(session: InnerSession) -> None:
    if (db := session.db()) and db._checkpoint and not session.in_nested_transaction():
        db._checkpoint.note_commit()


@event.listens_for(InnerSession, "after_transaction_create")
def note_savepoint(session: InnerSession, transaction: SessionTransaction) -> None:
    if transaction.nested and (db := session.db()):
        session.deferred_before[transaction] = len(db.deferred)


@event.listens_for(InnerSession, "after_soft_rollback")
def drop_deferred(session: InnerSession, transaction: SessionTransaction) -> None:
    """A savepoint takes back what was deferred inside it, such as a job."""
    if transaction in session.deferred_before and (db := session.db()):
        del db.deferred[session.deferred_before.pop(transaction) :]


@event.listens_for(InnerSession, "after_transaction_end")
def forget_line(session: InnerSession, transaction: SessionTransaction) -> None:
    if not transaction.parent:
        session.line = None
        if (db := session.db()) and db._checkpoint:
            db._checkpoint.savepoint = None


def close_left(session: InnerSession) -> None:
    if session.line and session.line.has_turn:
        session.line.note_left()
    in_background(greenlet_spawn(session.close))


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
        session, db = self.session, self.session.db()
        if db and is_ctxmanager:
            while any(task and block not in entered.get() for block, task in db.blocks.items()):
                await asyncio.sleep(0.005)  # its commit would store half of another task's block
            self.is_outermost = not any(db.blocks.values())
            entered.set((*entered.get(), self))
        if db:
            db.blocks[self] = asyncio.current_task() if is_ctxmanager else None
        try:
            async with session.one_task:
                if db and is_ctxmanager:
                    await db._find_out()
                    if db.has_changes or not self.is_outermost:
                        self.savepoint = await session.begin_nested()
                inner = session.sync_session
                self.sync_transaction = inner.get_transaction() or inner.begin()
        except BaseException:
            self.leave()
            raise
        return self

    def leave(self) -> None:
        entered.set(tuple(each for each in entered.get() if each is not self))
        if db := self.session.db():
            db.blocks.pop(self, None)

    async def commit(self) -> None:
        await self.session.commit()

    async def rollback(self) -> None:
        await self.session.rollback()

    async def __aexit__(self, _type: object, error: BaseException | None, _trace: object) -> None:
        db, savepoint = self.session.db(), self.savepoint
        innermost = self.session.sync_session.get_nested_transaction()
        own = savepoint if savepoint and savepoint.sync_transaction is innermost else None
        try:
            if error:
                await (own or self).rollback()
            elif db and self not in db.blocks:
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

    def __init__(self, engine: AsyncEngine, db: Callable[[], Any]) -> None:
        """Every update gets a session, and few use it. Setting it up late saves 3% of all CPU."""
        self.engine, self.db, self.is_set_up = engine, db, False

    def set_up(self) -> None:
        self.is_set_up, self.one_task = True, OneTask()
        super().__init__(self.engine, expire_on_commit=False)
        self.sync_session.db, self.sync_session.deferred_before = self.db, {}

    if not TYPE_CHECKING:  # or mypy would accept any attribute

        def __getattr__(self, name: str) -> Any:
            """Python asks this only for an attribute that is missing, so on the first use."""
            if vars(self).get("is_set_up", True):
                raise AttributeError(name)
            self.set_up()
            return getattr(self, name)

    def __del__(self) -> None:
        """One that has only read need not be closed. One that has written can no longer commit."""
        line = self.is_set_up and self.sync_session.line
        if line and not (line.is_lent or line.streams or line.loop.is_closed()):
            line.loop.call_soon_threadsafe(close_left, self.sync_session)

    def begin(self) -> Block:
        return Block(self)

    async def connection(self, *args: Any, **kwargs: Any) -> Any:
        async with self.one_task:
            if kwargs.get("execution_options") and (db := self.db()) and db._line:
                await db._find_out()
                if (
                    db.can_commit and not db.has_changes
                ):  # it has only read, so the options can hold
                    await super().commit()
            connection = await super().connection(*args, **kwargs)
            if self.sync_session.line:
                await self.sync_session.line.lend()
            return connection

    async def commit(self) -> None:
        async with self.one_task:
            if (db := self.db()) and db._checkpoint:
                await db._checkpoint.release_savepoint()
            await super().commit()
            self.end_bare_blocks()

    async def rollback(self) -> None:
        async with self.one_task:
            if db := self.db():
                db._forget_uncommitted()
            self.end_bare_blocks()
            await super().rollback()

    def end_bare_blocks(self) -> None:
        """`await session.begin()`, with no `async with`, lasts until a commit or a rollback."""
        if (db := self.db()) and db.blocks:
            db.blocks = {block: task for block, task in db.blocks.items() if task}
