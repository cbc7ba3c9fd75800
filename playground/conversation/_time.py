"""A clock that a test can move, and the jobs that fall due on the way."""

import asyncio
from collections.abc import Awaitable, Callable, Generator
from datetime import UTC, datetime, timedelta
from typing import Any

from sqlalchemy import select

from config.clock import Clock
from playground.conversation._answers import Answer
from storage._schedule import Schedule
from storage.tables import updates

JOB_WITHIN = 60  # real seconds


class Move:
    """The clock has jumped. Awaiting this makes it go the same way again, from job to job."""

    def __init__(self, walk: Callable[[], Awaitable[Answer]]) -> None:
        self.walk = walk

    def __await__(self) -> Generator[Any, None, Answer]:
        return self.walk().__await__()


class MovableClock(Clock):
    offset = timedelta()
    # The world fills these in.
    on_jump: Callable[[], None] = staticmethod(lambda: None)
    walk_to: Callable[[datetime], Awaitable[Answer]] | None = None

    def now(self) -> datetime:
        return (datetime.now(UTC) + self.offset).astimezone(self.timezone)

    def move_to(self, moment: datetime) -> Move:
        """Await it to run each job at its own time, and to get what those jobs sent."""
        if not moment.tzinfo:
            raise TypeError("Give the moment a zone, as in datetime(2027, 1, 1, tzinfo=UTC)")
        before, self.offset = self.offset, moment - datetime.now(UTC)
        self.on_jump()

        async def walk() -> Answer:
            if not self.walk_to:
                return Answer([])
            self.offset = min(before, self.offset)
            return await self.walk_to(moment)

        return Move(walk)

    def advance(self, **time: float) -> Move:
        """As in `await clock.advance(minutes=10)`."""
        return self.move_to(self.now().astimezone(UTC) + timedelta(**time))


async def run_jobs_until(moment: datetime, clock: MovableClock, schedule: Schedule) -> None:
    """Stop at each due time, until the bot's own scheduler has run what is due."""
    running = select(updates.c.update_id).where(
        updates.c.bot_id == schedule.bot_id, updates.c.update_id < 0, updates.c.payload.is_not(None)
    )

    async def is_any_running() -> bool:
        return bool((await schedule.database.transaction().execute(running)).first())

    async def next_time() -> float:
        """Asked twice, as a job can fall due, or store the next one, between two questions."""
        async with asyncio.timeout(JOB_WITHIN):
            while True:
                first = await schedule.earliest()
                is_due = first and first[0].due_at <= schedule.now()
                if not (is_due or await is_any_running()) and first == await schedule.earliest():
                    return float(first[0].due_at if first else "inf")
                if is_due:
                    schedule.changed.set()
                await asyncio.sleep(0.01)

    def move_on(timestamp: float) -> None:
        clock.offset += timedelta(seconds=max(timestamp - clock.now().timestamp(), 0))

    try:
        while (due_at := await next_time()) <= moment.timestamp():
            move_on(due_at)
    except TimeoutError:
        raise AssertionError(f"A job has not ended within {JOB_WITHIN} s") from None
    finally:
        move_on(moment.timestamp())
