"""A transaction's turn to write. SQLite has one writer at a time, and PostgreSQL a few."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from sqlalchemy.ext.asyncio import AsyncSession

logger = logging.getLogger(__name__)

PATIENCE = 1  # seconds that a turn can keep others waiting before the log says so


class Turns:
    """Handlers queue here, and the inbox goes past them, so that it waits for one at most."""

    def __init__(self, exclusive: bool, size: int) -> None:
        self.exclusive = exclusive
        self.queue = asyncio.Semaphore(size)
        self.holders: dict[asyncio.Task[Any] | None, WriteLock] = {}


class WriteLock:
    def __init__(self, turns: Turns, owner: Callable[[], Any], urgent: bool) -> None:
        self.turns, self.owner, self.urgent = turns, owner, urgent
        self.held = False
        self.commits = 0
        self.outer: WriteLock | None = None  # an update's, for which this is an early commit
        self.task: asyncio.Task[Any] | None = None
        self.alarm: asyncio.TimerHandle | None = None
        # Whoever runs a handler in this transaction can fill these in.
        self.name: Callable[[], str] = lambda: "A transaction"
        self.waiting: Callable[[], AbstractContextManager[None]] = nullcontext
        self.orphaned = False  # its update has ended, so nobody else will commit or roll back

    async def acquire(self, session: AsyncSession) -> None:
        task = asyncio.current_task()
        if self.turns.exclusive and task in self.turns.holders:
            raise RuntimeError(
                "A second transaction would wait for ever for SQLite's write lock, which this "
                "task holds. Write through the same `session` or `db`, or commit it first."
            )
        if not self.urgent:
            with self.waiting():
                await self.turns.queue.acquire()
            self.alarm = asyncio.get_running_loop().call_later(PATIENCE, self.complain)
        self.held, self.task, self.turns.holders[task] = True, task, self
        if self.orphaned and task:
            task.add_done_callback(lambda _: self.clean_up(task, session))

    def clean_up(self, task: asyncio.Task[Any], session: AsyncSession) -> None:
        if self.held and self.task is task:
            logger.error("%s left a task that wrote, and ended without a commit", self.name())
            self.cleaning = asyncio.create_task(session.close())

    def release(self, committed: bool) -> None:
        if not self.held:
            return
        self.held = False
        self.commits += committed
        if self.outer:
            self.outer.commits += committed
        self.turns.holders.pop(self.task, None)
        self.task = None
        if self.alarm:
            self.alarm.cancel()
            self.alarm = None
        if not self.urgent:
            self.turns.queue.release()

    def complain(self) -> None:
        if not self.turns.queue.locked():
            return
        logger.warning(
            "%s has held %s for over a second, and every other write waits. "
            "Do slow work before the first write, return the answer instead of awaiting it, "
            "or call `await session.commit()` before the slow part.",
            self.name(),
            "SQLite's write lock" if self.turns.exclusive else "one of the connections that write",
        )
