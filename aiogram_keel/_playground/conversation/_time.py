"""A clock that a test can move, and the jobs that fall due on the way."""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Generator
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any

from sqlalchemy import select

from ..._clock import Clock
from ..._storage.queues.schedule import Schedule
from ..._storage.tables import updates
from ._answers import Answer

JOB_WITHIN, ROUND_WITHIN = 60, 5  # real seconds
MOST_ROUNDS = 31  # of a job of `jobs.every` in one move. Then it runs once more, at the end.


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


@cache
def movable(clock: type[Clock]) -> type[MovableClock]:
    """With whatever the project's own clock adds."""
    return type("MovableClock", (MovableClock, clock), {})


async def run_jobs_until(
    moment: datetime,
    clock: MovableClock,
    schedule: Schedule,
    is_enough: Callable[[], object] | None = None,
) -> None:
    """Stop at each due time, until the bot's own scheduler has run what is due.

    With `is_enough`, the clock goes only as far as it must, and no job of `jobs.every` is run.
    """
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

    async def play(name: str) -> None:
        began, turn = time.monotonic(), schedule.rounds[name]
        before = turn.due_at
        turn.wake.set()
        while turn.due_at in (before, None) and time.monotonic() < began + ROUND_WITHIN:
            await asyncio.sleep(0.002)
        runs[name] += 1
        spent[name] += time.monotonic() - began
        if turn.due_at and (runs[name] >= MOST_ROUNDS or spent[name] > ROUND_WITHIN / 5):
            turn.due_at, rounds[name] = max(turn.due_at, end), runs[name] > MOST_ROUNDS
            runs[name] = MOST_ROUNDS

    end, runs, spent = moment.timestamp(), Counter[str](), defaultdict[str, float](float)
    rounds = {} if is_enough else dict.fromkeys(schedule.rounds, False)  # and whether it is over
    try:
        for _ in range(20 * any(each.due_at is None for each in schedule.rounds.values())):
            await asyncio.sleep(0.01 * any(not each.due_at for each in schedule.rounds.values()))
        while True:
            times = [(await next_time(), "")]
            times += [(schedule.rounds[n].due_at or math.inf, n) for n in rounds if not rounds[n]]
            due_at, name = min(times)
            if due_at > end or (is_enough and is_enough()):
                return
            move_on(due_at)
            if name:
                await play(name)
    except TimeoutError:
        raise AssertionError(f"A job has not ended within {JOB_WITHIN} s") from None
    finally:
        move_on(0 if is_enough else end)
