"""Finds an update that ends the process, without blaming the ones that ran beside it.

The inbox counts how many processes have ended while an update ran. After two, such updates start
one by one, so that most of the innocent finish first. After three, an update runs alone, so a
fourth crash is its own. If it is slow or has to wait, only the other suspects wait for its end.
"""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial

STAGGERED, ALONE, GUILTY = 2, 3, 4
HEAD_START = 1  # seconds before the next staggered update starts
CLEARING = 5  # seconds that running updates get to finish, and that a suspect then has to itself


class Quarantine:
    def __init__(self) -> None:
        self.door = asyncio.Lock()
        self.stagger = asyncio.Lock()
        self.inside = 0
        self.shut_until = 0.0

    async def enter(self, crashes: int) -> Callable[[], object]:
        """Wait until such an update may run. Return what to call when it has ended."""
        if crashes >= ALONE:
            return await self.enter_alone()
        turn = await self.take_turn() if crashes == STAGGERED else None
        while self.door.locked() and (turn or time.monotonic() < self.shut_until):
            await asyncio.sleep(0.02)
        self.inside += 1
        return partial(self.leave, turn)

    def leave(self, turn: asyncio.Task[None] | None) -> None:
        self.inside -= 1
        if turn:
            turn.cancel()

    async def enter_alone(self) -> Callable[[], object]:
        await self.door.acquire()
        try:
            deadline, self.shut_until = time.monotonic() + CLEARING, math.inf
            while self.inside and time.monotonic() < deadline:
                await asyncio.sleep(0.02)
            self.shut_until = time.monotonic() + CLEARING
        except asyncio.CancelledError:
            self.door.release()
            raise
        return self.door.release

    async def take_turn(self) -> asyncio.Task[None]:
        """The turn lasts until the task ends or is cancelled."""
        await self.stagger.acquire()
        try:
            async with self.door:  # the head start must not run out at a closed door
                turn = asyncio.create_task(asyncio.sleep(HEAD_START))
        except asyncio.CancelledError:
            self.stagger.release()
            raise
        turn.add_done_callback(lambda _: self.stagger.release())
        return turn
