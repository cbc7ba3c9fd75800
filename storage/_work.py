"""Tells storage on whose behalf it is working: an update's, a job's or an HTTP request's.

A handler can reach the database from anywhere, even from a task of its own. So whoever runs the
handler sets a `Work` in the context, and every transaction that begins there reports to it.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from contextvars import ContextVar
from typing import Any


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
    """The hooks do nothing here. transport/_run.py fills them in for updates and stored jobs."""

    db: Any = None  # the Transaction that its code gets as `db`
    collects_fsm = False  # changes of FSM state wait in `db.fsm` for the final commit
    shares_fsm = False  # another process may be changing the same FSM state

    def __init__(self, name: str, is_open: bool = True) -> None:
        self.name = name
        self.is_open = is_open  # a task that it started can outlive it
        self.waits = Gauge()  # for Telegram, or for the turn to write
        self.queries = Gauge()  # to the database or Redis

    def begin(self, create_transaction: Callable[[], Any]) -> None:
        """From now on, this task and those that it starts belong to this work."""
        current.set(self)
        self.db = create_transaction()

    async def before_write(self) -> None:
        """A transaction is about to take its turn to write."""

    def committing(self, db: Any) -> AbstractAsyncContextManager[None]:
        """Surrounds each commit that stores something. It can add writes with `db.defer`."""
        return nullcontext()

    def note_commit(self) -> None:
        """Something was committed, perhaps by a way that `committing` does not see."""


NOBODY = Work("A transaction")
current: ContextVar[Work] = ContextVar("work", default=NOBODY)
may_wait = ContextVar("may_wait", default=True)  # False: a 429 or an outage is raised at once


def current_work() -> Work:
    work = current.get()
    return work if work.is_open else NOBODY
