"""One query for many updates: what arrives while a batch runs goes into the next."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from storage._outages import DatabaseAway
from storage._tasks import in_background


class Batcher:
    def __init__(self, work: Callable[[list[Any]], Awaitable[Any]]) -> None:
        self.work = work
        self.waiting: list[Any] = []
        self.next_batch: asyncio.Task[Any] | None = None
        self.turn = asyncio.Lock()

    async def submit(self, item: object) -> Any:
        """Return the result of the batch that the item went into."""
        batch = self.waiting
        batch.append(item)
        self.next_batch = self.next_batch or in_background(self.run_waiting(), is_awaited=True)
        try:
            return await asyncio.shield(self.next_batch)
        except Exception as error:
            if len(batch) == 1 or isinstance(error, DatabaseAway):  # it may have been stored
                raise
        return await self.work([item])  # another item may be at fault

    async def run_waiting(self) -> Any:
        async with self.turn:
            batch, self.waiting, self.next_batch = self.waiting, [], None
            return await self.work(batch)
