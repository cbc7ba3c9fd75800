"""One query for many updates: what arrives while a batch runs goes into the next."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from .outages import DatabaseAway
from .tasks import in_background

_GATHER_FOR, _FULL = 0.004, 64  # seconds, and items


class Batcher:
    def __init__(self, work: Callable[[list[Any]], Awaitable[Any]]) -> None:
        self.work = work
        self.waiting: list[tuple[Any, asyncio.Future[Any]]] = []
        self.lock = asyncio.Lock()
        self.last_size = 0

    async def submit(self, item: object) -> Any:
        """Return the result of the batch that the item went into."""
        if not (batch := self.waiting):
            in_background(self.run_waiting())
        batch.append((item, result := asyncio.get_running_loop().create_future()))
        try:
            return await result
        except Exception as error:
            if len(batch) == 1 or isinstance(error, DatabaseAway):  # it may have been stored
                raise
        return await self.work([item])  # another item may be at fault

    async def run_waiting(self) -> None:
        async with self.lock:
            size = int(self.last_size < 4)
            while size < len(self.waiting) < _FULL:  # in a burst, a larger batch saves CPU
                size = len(self.waiting)
                await asyncio.sleep(_GATHER_FOR)
            batch, self.waiting, self.last_size = self.waiting, [], len(self.waiting)
            waiters = (result for _, result in batch if not result.done())
            try:
                value = await self.work([item for item, _ in batch])
                for result in waiters:
                    result.set_result(value)
            except Exception as error:
                for result in waiters:
                    result.set_exception(error)
            finally:
                for result in waiters:
                    result.cancel()
