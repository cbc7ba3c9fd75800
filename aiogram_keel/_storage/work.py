"""Tells storage on whose behalf it is working: an update's, a job's or an HTTP request's.

A handler can reach the database from anywhere, even from a task of its own. So whoever runs the
handler sets a `Work` in the context, and every transaction that begins there reports to it.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

if TYPE_CHECKING:
    from .database import Transaction
    from .sql.lazy import LazyConnection
    from .unit import UnitOfWork

T = TypeVar("T")


class Commit(Protocol):
    """One that is about to be made, and can take more writes."""

    def defer(self, write: Any, item: object) -> None: ...


class Gauge:
    """Counts the blocks that are inside `with gauge:` now, and those that have ever entered."""

    __slots__ = ("now", "total")

    def __init__(self) -> None:
        self.now = self.total = 0

    def __enter__(self) -> None:
        self.now += 1
        self.total += 1

    def __exit__(self, *_: object) -> None:
        self.now -= 1


class Work:
    """The hooks do nothing here. The transport's `Run` fills them in for updates and jobs."""

    db: "Transaction"  # what its code gets, once it is opened
    unit: "UnitOfWork"  # the same, for the library
    at_return: list[Callable[[], Awaitable[None]]]  # for when its code has returned
    task: asyncio.Task[Any] | None = None
    is_working = False  # an owner's code is running: a middleware, a filter or a handler
    met_outage = has_committed = False
    watches_writes = False  # as from the start of a payment's handler. It costs further queries
    has_effect = False  # a row that was changed meanwhile is committed, or a gift is sent
    collects_fsm = False  # changes of FSM state wait in `unit.fsm` for the final commit
    shares_fsm = False  # another process may be changing the same FSM state

    def __init__(
        self, name: str, is_open: bool = True, is_route: bool = False, is_background: bool = False
    ) -> None:
        self.name = name
        self.is_route = is_route  # its client will try again, so it is all or nothing
        self.is_background = is_background  # a job or a retry, which leaves room for people
        self.is_open = is_open  # a task that it started can outlive it
        self.waits = Gauge()  # for Telegram, or for the permit to write
        self.transfers = Gauge()  # of those, the uploads and downloads that are under way
        self.queries = Gauge()  # to the database or Redis
        self.logged: dict[type, Exception] = {}  # errors that the owner's code caught and logged
        self.fsm_found: dict[Any, Any] = {}  # the data of each dialog, as first read
        self.locking: set[LazyConnection] = set()  # its connections that hold locks

    @contextmanager
    def opened(self, unit: "UnitOfWork") -> Iterator[None]:
        """In this block, this task and those that it starts belong to this work."""
        current.set(self)
        self.unit, self.db, self.task = unit, unit.expose(unit), asyncio.current_task()
        unit.work, unit.is_main = self, True
        try:
            yield
        finally:
            self.db.close()
            self.is_open = False

    async def perform(
        self,
        code: Callable[[], Awaitable[T]],
        is_stopped: Callable[[], bool],
        commit: Callable[[T], Awaitable[None]] | None = None,
    ) -> T:
        """The one way to run a fork's code: committed if it returns, and rolled back if it raises.

        An update or a stored job has a `commit` of its own, which also stores that it has ended.
        Unless the caller has stopped it, a CancelledError is a bug like any other. The task cannot
        tell: that code may cancel it, and a TaskGroup that has failed leaves it `cancelling`.
        """
        try:
            result = await self.call(code)
            await (commit(result) if commit else self.db.commit())
            return result
        except BaseException as error:
            await self.db.release()
            if isinstance(error, asyncio.CancelledError) and not is_stopped():
                raise RuntimeError(f"{self.name} raised CancelledError") from error
            raise

    async def call(self, code: Callable[[], Awaitable[T]]) -> T:
        """It also waits for any `begin()` block that a task of that code is in the middle of."""
        self.is_working, self.logged, self.at_return = True, {}, []
        try:
            result = await code()
            while self.unit.blocks and any(
                task and not (task.done() or task is self.task)
                for task in self.unit.blocks.values()
            ):
                await asyncio.sleep(0.01)
            for step in self.at_return:
                await step()
            return result
        finally:
            self.is_working = False

    @property
    def is_patient(self) -> bool:
        """Whether the machinery is asking, as for the final commit. That waits without limit."""
        return self.is_open and not self.is_working and asyncio.current_task() is self.task

    async def before_write(self) -> None:
        """A transaction is about to take its permit to write."""

    def committing(self, commit: Commit) -> AbstractAsyncContextManager[None]:
        """Surrounds each commit that stores something. It can add writes with `commit.defer`."""
        return nullcontext()

    async def mark_ahead(self) -> None:
        """A commit is about to be made that cannot carry a mark."""

    def on_commit(self) -> None:
        """Something was committed, perhaps by a way that `committing` does not see."""
        self.has_committed |= self.is_working

    def on_effect(self) -> None:
        self.has_effect |= self.watches_writes

    def on_logged(self, error: Exception) -> None:
        if self.is_working:
            self.logged.setdefault(type(error), error)

    def on_outage(self) -> None:
        self.met_outage = True

    async def commit_early(self) -> None:
        """For an owner's code that must wait for long, and would hold its locks meanwhile."""
        await self.unit.commit_early()


NOBODY = Work("A transaction", is_open=False)
current: ContextVar[Work] = ContextVar("work", default=NOBODY)
may_wait = ContextVar("may_wait", default=True)  # False: a 429 or an outage is raised at once


def current_work() -> Work:
    work = current.get()
    return work if work.is_open else NOBODY


def current_unit() -> "UnitOfWork | None":
    return work.unit if (work := current.get()).is_open else None


def current_transaction() -> "Transaction | None":
    """The `db` of the update, job or request on whose behalf this code is running."""
    return work.db if (work := current.get()).is_open else None
