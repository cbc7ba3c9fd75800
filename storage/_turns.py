"""Whose turn it is to write. SQLite allows one writer at a time, and we allow PostgreSQL eight.

Handlers queue for a turn. The bot's own short writes are `urgent` and skip that queue, so they wait
for one handler at most. If that handler is slow, `unless_hogged` lets the bot go on without them.
"""

import asyncio
import logging
import time
import weakref
from functools import partial
from typing import Any

from storage._work import Work

logger = logging.getLogger(__name__)

HOGGED_AFTER = 0.1  # seconds that one handler has held SQLite's lock
PATIENCE = 1  # seconds that a turn can keep others waiting before the log says so
CURE = (
    "Do slow work before the first write, return the answer instead of awaiting it, "
    "or call `await session.commit()` before the slow part."
)

latest: dict[asyncio.Task[Any] | None, "Turn"] = {}  # the turn that each task holds


class Turns:
    def __init__(self, exclusive: bool, size: int) -> None:
        self.exclusive = exclusive
        self.queue = asyncio.Semaphore(size)
        self.holders: set[Turn] = set()

    @property
    def is_hogged(self) -> bool:
        """Whether a slow handler of this process holds SQLite's lock, so that nothing can write."""
        long_ago = time.monotonic() - HOGGED_AFTER
        turns = self.holders if self.exclusive else ()
        return any(not turn.urgent and turn.taken_at < long_ago for turn in turns)

    async def unless_hogged(self, write: asyncio.Future[Any]) -> bool:
        """Wait for the write, and return whether it has ended. If not, it goes on by itself."""
        while not (write.done() or self.is_hogged):
            await asyncio.wait([write], timeout=HOGGED_AFTER)
        return write.done()


class Turn:
    """One transaction's turn. It lasts from the first write to the commit or the rollback."""

    def __init__(self, turns: Turns, work: Work, db: Any, urgent: bool) -> None:
        self.turns, self.work, self.urgent = turns, work, urgent
        self.db = weakref.ref(db)  # a cycle for each update would cost 5% more CPU to collect
        self.held = False
        self.taken_at = 0.0
        self.task: asyncio.Task[Any] | None = None
        self.alarm: asyncio.TimerHandle | None = None

    async def take(self) -> None:
        task = asyncio.current_task()
        if self.turns.exclusive and latest.get(task) in self.turns.holders:
            raise RuntimeError(
                "A second transaction would wait for ever for SQLite's write lock, which this "
                "task holds. Write through the same `session` or `db`, or commit it first."
            )
        if not self.urgent:
            with self.work.waits:
                await self.work.before_write()
                await self.turns.queue.acquire()
            self.alarm = asyncio.get_running_loop().call_later(PATIENCE, self.complain)
        self.held, self.taken_at = True, time.monotonic()
        self.task, latest[task] = task, self
        self.turns.holders.add(self)
        if task and not self.work.is_open:  # its update has ended, and will not roll it back
            task.add_done_callback(partial(self.clean_up, self.db()))

    def clean_up(self, db: Any, task: asyncio.Task[Any]) -> None:
        if self.held and self.task is task:
            logger.error("%s left a task that wrote, and ended without a commit", self.work.name)
            self.cleaning = asyncio.ensure_future(db.release())

    def release(self) -> None:
        if not self.held:
            return
        self.held = False
        self.turns.holders.remove(self)
        if latest.get(self.task) is self:
            del latest[self.task]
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
            "%s has held %s for over a second, and every other write waits. %s",
            self.work.name,
            "SQLite's write lock" if self.turns.exclusive else "one of the connections that write",
            CURE,
        )


def own_transaction() -> Any:
    """The Transaction in which this task has uncommitted writes, if there is one."""
    turn = latest.get(asyncio.current_task())
    return turn and turn.db()
