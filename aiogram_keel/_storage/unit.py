"""What lies behind a `db`: its session, its deferred writes, and the rules of its commit."""

import asyncio
import weakref
from collections.abc import Awaitable, Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError

from .._project import get_logger
from .outages import DatabaseAway
from .sql.checkpoint import Checkpoint
from .sql.lazy import LazyConnection, own_unit
from .sql.session import UpdateSession
from .tasks import in_background
from .work import NOBODY, Work, current, current_work

if TYPE_CHECKING:
    from .database import Database, Transaction

logger = get_logger("storage.database")
BulkWrite = Callable[["Transaction", list[Any]], Awaitable[None]]
Deferred = list[tuple[BulkWrite, Any]]

innermost: ContextVar["UnitOfWork | None"] = ContextVar("transaction", default=None)


class UnitOfWork:
    checkpoint: Checkpoint | None = None
    is_main = False  # it is its work's own, which the machinery commits
    is_closed = False
    block_task: asyncio.Task[Any] | None = None  # the one that is inside `async with db`

    def __init__(
        self, database: "Database", urgent: bool, expose: Callable[["UnitOfWork"], "Transaction"]
    ) -> None:
        self.database, self.is_urgent, self.expose = database, urgent, expose
        self.work = NOBODY if urgent else current.get()
        self.deferred: Deferred = []
        self.late: Deferred = []  # from a task that has missed its update's final commit
        self.blocks: dict[object, asyncio.Task[Any] | None] = {}  # the open `begin()` blocks
        self.fsm: dict[Any, Any] = {}  # an update's changes of FSM state

    @cached_property
    def session(self) -> UpdateSession:
        database = self.database
        engine = database.urgent_engine if self.is_urgent else database.writers
        return UpdateSession(engine, weakref.ref(self))

    @property
    def has_session(self) -> bool:
        return "session" in vars(self) and self.session.is_set_up

    @property
    def lazy(self) -> LazyConnection | None:
        """From its first statement until its commit or rollback."""
        return self.session.sync_session.lazy if self.has_session else None

    @property
    def is_begun(self) -> bool:
        return self.has_session and self.session.in_transaction()

    @property
    def has_writes(self) -> bool:
        if not self.has_session:
            return False
        lazy, session = self.lazy, self.session
        is_pending = session.in_transaction() and (session.new or session.dirty or session.deleted)
        return bool(is_pending or (lazy and (lazy.has_permit or lazy.lost)))

    @property
    def has_changes(self) -> bool:
        return bool(self.deferred) or self.has_writes

    @property
    def can_commit(self) -> bool:
        if self.blocks or self.block_task or (self.lazy and not self.lazy.can_commit):
            return False
        if not self.is_begun:
            return True
        own = self.checkpoint and self.checkpoint.is_innermost
        return self.session.is_active and (own or not self.session.in_nested_transaction())

    def defer(self, write: BulkWrite, item: object) -> None:
        if self.is_late:
            self.late.append((write, item))
            in_background(self.store_late(asyncio.current_task()))
        else:
            self.deferred.append((write, item))

    @property
    def is_late(self) -> bool:
        """Whether a task is asking that its handler has left behind."""
        work = self.work
        return self.is_closed or (self.is_main and not (work.is_working or work.is_patient))

    async def store_late(self, task: asyncio.Task[Any] | None) -> None:
        """It goes with that task's own commit, if the task has other writes or commits at once."""
        while self.late and task and not task.done() and (self.has_writes or self.blocks):
            await asyncio.sleep(0.05)
        late, self.late = self.late, []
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
            items = [item for its_write, item in deferred if its_write == write]
            await write(self.expose(self), items)

    async def commit(self) -> None:
        if self.lazy and self.lazy.is_broken and not self.has_writes:  # it had only read
            await self.session.close()
        if not self.is_begun:
            await self.store_deferred()
        if self.is_begun:
            await self.session.commit()
            if self.is_urgent:
                self.database.write_failed_at = None

    async def commit_early(self) -> None:
        """A Connection that the handler has in its hands stays usable."""
        if not (self.lazy and self.lazy.is_lent):
            return await self.commit()
        async with self.session.one_task:
            if self.checkpoint:
                await self.checkpoint.release_savepoint()
            await self.session.flush()
            await self.store_deferred()
            await self.lazy.commit()
            return self.checkpoint.on_commit() if self.checkpoint else None

    async def store_deferred(self) -> None:
        """With this transaction's other writes. If it has none, with those of other updates."""
        if self.is_late:
            deferred, self.late = self.late, []
        else:
            deferred, self.deferred = self.deferred, []
        if deferred and not (await self.may_share() and await self.share_commit(deferred)):
            await self.write_in_bulk(deferred)
        if deferred and self.deferred and not self.is_late:  # a write has deferred more
            await self.store_deferred()

    async def may_share(self) -> bool:
        """A shared commit cannot give up, so an owner's code does not wait there for a lock."""
        permits = self.database.permits
        is_locked = permits.exclusive and (permits.holders or permits.locked_out_since)
        if is_locked and not (self.is_urgent or self.work.is_patient):
            return False
        return not (self.lazy and await self.lazy.has_written())

    async def share_commit(self, deferred: Deferred) -> bool:
        marks = UnitOfWork(self.database, True, self.expose)
        try:
            async with self.work.committing(marks):
                with self.work.queries, self.database.permits.counted(self.work):
                    await self.database.deferred.submit(deferred + marks.deferred)
        except DatabaseAway as error:
            if error.was_refused and not self.is_urgent:
                return False
            raise
        self.work.on_commit()
        self.work.on_effect()
        return True

    async def find_out(self) -> None:
        """Bring `has_changes` up to date: a query may have written, as the database knows."""
        if self.lazy:
            await self.lazy.is_kept()

    async def can_be_stored(self) -> bool:
        """It cannot if someone has caught an error that ended the transaction."""
        try:
            await self.session.execute(select(1))
        except SQLAlchemyError:
            return False
        return True

    def forget_uncommitted(self) -> None:
        if self.is_late:
            self.late = []
        else:
            self.deferred, self.checkpoint = [], None

    def break_other_tasks_blocks(self) -> None:
        """What is left of such a block must not be committed without its beginning."""
        task = asyncio.current_task()
        self.blocks = {block: owner for block, owner in self.blocks.items() if owner is task}

    async def release(self) -> None:
        self.forget_uncommitted()
        self.break_other_tasks_blocks()
        if self.is_begun:
            with suppress(DatabaseAway):  # a lost connection stores nothing
                await self.session.close()

    async def rollback(self) -> None:
        await self.release()
        self.fsm.clear()
        if self.has_session:
            self.session.expunge_all()

    def close(self) -> None:
        if self.is_main:
            self.is_closed = True
            self.work, self.checkpoint = Work(self.work.name, is_open=False), None  # no cycles


def callers_unit() -> UnitOfWork | None:
    """The one that a write belongs to whose caller names none, as with `jobs.later`."""
    block, work = innermost.get(), current_work()
    if block and block.block_task is asyncio.current_task():
        return block
    return own_unit() or (work.unit if work.is_working or work.is_patient else None)
