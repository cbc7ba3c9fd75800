"""Finds an update that ends the process, without blaming the ones that ran beside it.

The inbox counts how many processes have ended while an update ran. After two, such updates start
one by one, so that most of the innocent finish first. After three, an update runs alone, so a
fourth crash can only be its own.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

STAGGERED, ALONE, GUILTY = 2, 3, 4
HEAD_START = 1  # seconds before the next staggered update starts
CLEARING = 10  # seconds that running updates get to finish, before one runs alone regardless


class Quarantine:
    def __init__(self) -> None:
        self.door = asyncio.Lock()
        self.stagger = asyncio.Lock()
        self.inside = 0
        self.empty = asyncio.Event()
        self.empty.set()

    @asynccontextmanager
    async def admit(self, crashes: int) -> AsyncIterator[None]:
        if crashes >= ALONE:
            async with self.door:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.empty.wait(), CLEARING)
                yield
            return
        done = await self.take_turn() if crashes == STAGGERED else None
        try:
            async with self.door:
                self.inside += 1
                self.empty.clear()
            try:
                yield
            finally:
                self.inside -= 1
                if not self.inside:
                    self.empty.set()
        finally:
            if done:
                done.cancel()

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
