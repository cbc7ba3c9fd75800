"""Finds an update that ends the process, without blaming the ones that ran beside it.

The inbox counts how many processes have ended while an update ran. After two, such updates start
one by one, so that most of the innocent finish first. After three, an update runs alone, so a
fourth crash can only be its own.
"""

import asyncio
import time
from collections.abc import Callable
from functools import partial

STAGGERED, ALONE, GUILTY = 2, 3, 4
HEAD_START = 1  # seconds before the next staggered update starts
CLEARING = 10  # seconds that running updates get to finish, before one runs alone regardless


class Quarantine:
    def __init__(self) -> None:
        self.door = asyncio.Lock()
        self.stagger = asyncio.Lock()
        self.inside = 0

    async def enter(self, crashes: int) -> Callable[[], object]:
        """Wait until such an update may run. Return what to call when it has ended."""
        if crashes >= ALONE:
            return await self.enter_alone()
        turn = await self.take_turn() if crashes == STAGGERED else None
        if self.door.locked():
            async with self.door:
                pass
        self.inside += 1
        return partial(self.leave, turn)

    def leave(self, turn: asyncio.Task[None] | None) -> None:
        self.inside -= 1
        if turn:
            turn.cancel()

    async def enter_alone(self) -> Callable[[], object]:
        await self.door.acquire()
        try:
            deadline = time.monotonic() + CLEARING
            while self.inside and time.monotonic() < deadline:
                await asyncio.sleep(0.02)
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
