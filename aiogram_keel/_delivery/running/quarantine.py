"""Finds an update that ends the process, without blaming the ones that ran beside it.

A handler can run out of memory or crash the interpreter, and would then do so at every restart.
The inbox counts how many processes have ended while an update ran. After two, such updates start
a second apart, so that most of the innocent finish first. After three, an update runs alone, so a
fourth crash is its own, and it is given up.
"""

import asyncio
import math
import time

from ..._storage.work import Work
from ..._timings import Timings

STAGGERED, ALONE, GUILTY = 2, 3, 4
HEAD_START = 1  # seconds before the next staggered update starts


class Quarantine:
    def __init__(self, timings: Timings) -> None:
        self.timings = timings
        self.running: set[Work] = set()
        self.suspect: Work | None = None  # it runs alone, or waits to
        self.shut_until = 0.0  # no other update starts before this
        self.staggered: Work | None = None
        self.next_start = 0.0  # of a staggered update

    async def enter(self, work: Work, crashes: int) -> None:
        """Wait until an update with that many crashes may run."""
        while self.must_wait(crashes):
            with work.waits:
                await asyncio.sleep(0.02)
        if crashes == STAGGERED:
            self.staggered, self.next_start = work, time.monotonic() + HEAD_START
        elif crashes == ALONE:
            self.suspect, self.shut_until = work, math.inf
            deadline = time.monotonic() + self.timings.clearing
            while self.running and time.monotonic() < deadline:
                with work.waits:
                    await asyncio.sleep(0.02)
            # A slow one must not stop the bot.
            self.shut_until = time.monotonic() + self.timings.clearing
        self.running.add(work)

    def must_wait(self, crashes: int) -> bool:
        if self.suspect:
            return crashes >= STAGGERED or time.monotonic() < self.shut_until
        return crashes == STAGGERED and bool(self.staggered) and time.monotonic() < self.next_start

    def leave(self, work: Work) -> None:
        self.running.discard(work)
        if work is self.suspect:
            self.suspect = None
        if work is self.staggered:
            self.staggered = None
