"""Released names. The bot itself uses transport/_lanes.py."""

import asyncio
from functools import cached_property
from typing import Any

from transport import _lanes
from transport._lanes import CONCURRENCY
from transport.polling import Poller
from transport.processor import Processor

__all__ = ["CONCURRENCY", "Lanes"]


class Lanes(_lanes.Lanes):
    def __init__(self, processor: Processor) -> None:
        super().__init__(processor)
        self.processor = processor

    @cached_property
    def _poller(self) -> Poller:
        return Poller(self.engine, self)

    def add(self, payload: str, raw: dict[str, Any]) -> None:
        self.enter(payload, raw, may_be_known=False)

    def queue(self, lane: str) -> None:
        self.review(lane)

    def after_run(self, lane: str, task: asyncio.Task[Any]) -> None:
        self.review(lane)

    async def take_over(self, role: str) -> bool:
        self.lease.role = role
        return await self._poller.take_over()

    async def receive(self, batch: dict[int, dict[str, Any]]) -> bool:
        return await self._poller.receive(batch) is not None
