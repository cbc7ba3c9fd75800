"""Whose turn it is to write. SQLite allows one writer at a time, and we allow PostgreSQL eight.

Handlers queue for a turn. The bot's own short writes are `urgent` and skip that queue, so they wait
for one handler at most. If that handler is slow, `unless_hogged` lets the bot go on without them.
"""

import asyncio
import logging
import time
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from storage._work import NOBODY, Work

logger = logging.getLogger(__name__)

HOGGED_AFTER = 0.1  # seconds that one handler has held SQLite's lock
PATIENCE = 1  # seconds that a turn can keep others waiting before the log says so
OWN_LOCK_PATIENCE = 5  # seconds, as long as SQLite itself would wait
SECOND_TRANSACTION = (
    "A second transaction would wait for ever for SQLite's write lock, which this handler "
    "holds. Write through the same `session` or `db`, or commit it first."
)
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
        self.listeners: list[Callable[[str], None]] = []  # hear of each turn that lasts too long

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
        self.locks_rows = False  # as by FOR UPDATE, so a commit would let others in too early
        self.task: asyncio.Task[Any] | None = None
        self.alarm: asyncio.TimerHandle | None = None

    async def take(self) -> None:
        task = asyncio.current_task()
        if self.turns.exclusive and latest.get(task) in self.turns.holders:
            raise RuntimeError(SECOND_TRANSACTION)
        if not self.urgent:
            with self.work.waits:
                await self.work.before_write()
                await self.queue_up()
            self.alarm = asyncio.get_running_loop().call_later(PATIENCE, self.complain)
        self.held, self.taken_at = True, time.monotonic()
        self.task, latest[task] = task, self
        self.turns.holders.add(self)
        if task and not self.work.is_open:  # its update has ended, and will not roll it back
            task.add_done_callback(partial(self.clean_up, self.db()))

    async def queue_up(self) -> None:
        """A handler may be holding the lock while it awaits the very task that is asking."""
        own = [turn for turn in self.turns.holders if turn.work is self.work is not NOBODY]
        deadline = time.monotonic() + OWN_LOCK_PATIENCE
        while self.turns.exclusive and own and own[0].held:
            if time.monotonic() > deadline:
                raise RuntimeError(SECOND_TRANSACTION)
            await asyncio.sleep(0.01)
        await self.turns.queue.acquire()

    def clean_up(self, db: Any, task: asyncio.Task[Any]) -> None:
        if self.held and self.task is task:
            logger.error("%s left a task that wrote, and ended without a commit", self.work.name)
            self.cleaning = asyncio.ensure_future(db.release())

    def release(self) -> None:
        if not self.held:
            return
        self.held = self.locks_rows = False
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
        what = "SQLite's write lock" if self.turns.exclusive else "a connection that writes"
        complaint = (
            f"{self.work.name} has held {what} for over a second, and other writes wait. {CURE}"
        )
        if self.turns.queue.locked():
            logger.warning("%s", complaint)
        if self.work is not NOBODY and not self.work.queries.now:  # a slow disk is not its fault
            for listener in self.turns.listeners:
                listener(complaint)


def own_transaction() -> Any:
    """The Transaction in which this task has uncommitted writes, if there is one."""
    turn = latest.get(asyncio.current_task())
    return turn and turn.db()
