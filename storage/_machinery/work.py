"""Tells storage on whose behalf it is working: an update's, a job's or an HTTP request's.

A handler can reach the database from anywhere, even from a task of its own. So whoever runs the
handler sets a `Work` in the context, and every transaction that begins there reports to it.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")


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

    db: Any = None  # the Transaction that its code gets as `db`
    task: asyncio.Task[Any] | None = None
    is_working = False  # a fork's code is running: a middleware, a filter or a handler
    is_route = False  # its client will try again, so it is all or nothing
    is_background = False  # a job or a retry, which leaves room for people who are waiting
    met_outage = has_committed = False
    collects_fsm = False  # changes of FSM state wait in `db.fsm` for the final commit
    shares_fsm = False  # another process may be changing the same FSM state

    def __init__(self, name: str, is_open: bool = True) -> None:
        self.name = name
        self.is_open = is_open  # a task that it started can outlive it
        self.waits = Gauge()  # for Telegram, or for the turn to write
        self.queries = Gauge()  # to the database or Redis
        self.fsm_found: dict[Any, str | None] = {}  # the data of each dialog, as first read
        self.lines: set[Any] = set()  # those of its transactions that hold locks

    def begin(self, create_transaction: Callable[[], Any]) -> None:
        """From now on, this task and those that it starts belong to this work."""
        current.set(self)
        self.db, self.task = create_transaction(), asyncio.current_task()

    async def call(self, code: Callable[[], Awaitable[T]]) -> T:
        """Run a fork's code, and any `begin()` block that a task of it is in the middle of."""
        self.is_working = True
        try:
            result = await code()
            while self.db.blocks and any(
                task and not (task.done() or task is self.task) for task in self.db.blocks.values()
            ):
                await asyncio.sleep(0.01)
            return result
        finally:
            self.is_working = False

    async def call_and_commit(self, code: Callable[[], Awaitable[T]]) -> T:
        """For work that is in no inbox. It is committed if it returns."""
        try:
            result = await self.call(code)
            await self.db.commit()
            return result
        except BaseException:
            await self.db.release()
            raise
        finally:
            self.db.close()

    @property
    def is_patient(self) -> bool:
        """Whether the machinery is asking, as for the final commit. That waits without limit."""
        return self.is_open and not self.is_working and asyncio.current_task() is self.task

    async def before_write(self) -> None:
        """A transaction is about to take its turn to write."""

    def committing(self, db: Any) -> AbstractAsyncContextManager[None]:
        """Surrounds each commit that stores something. It can add writes with `db.defer`."""
        return nullcontext()

    async def mark_ahead(self) -> None:
        """A commit is about to be made that cannot carry a mark."""

    def note_commit(self) -> None:
        """Something was committed, perhaps by a way that `committing` does not see."""
        self.has_committed |= self.is_working


NOBODY = Work("A transaction", is_open=False)
current: ContextVar[Work] = ContextVar("work", default=NOBODY)
may_wait = ContextVar("may_wait", default=True)  # False: a 429 or an outage is raised at once


def current_work() -> Work:
    work = current.get()
    return work if work.is_open else NOBODY
