"""Group commit: what arrives while one batch is being written goes into the next."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Batcher(Generic[T]):
    def __init__(self, write: Callable[[list[T]], Awaitable[None]]) -> None:
        self.write = write
        self.waiting: list[T] = []
        self.next_batch: asyncio.Task[None] | None = None
        self.turn = asyncio.Lock()

    async def submit(self, item: T) -> None:
        """Return once the item is written."""
        self.waiting.append(item)
        self.next_batch = self.next_batch or asyncio.create_task(self.write_waiting())
        try:
            await asyncio.shield(self.next_batch)
        except Exception:  # another item may be at fault, so this one gets a try of its own
            await self.write([item])

    async def write_waiting(self) -> None:
        async with self.turn:
            batch, self.waiting, self.next_batch = self.waiting, [], None
            await self.write(batch)
