import asyncio
from functools import cached_property
from typing import Any

from aiogram_keel._released.classes import Forward, unwrapped
from aiogram_keel._delivery import lanes
from aiogram_keel._delivery.lanes import CONCURRENCY
from transport.polling import Poller

_METHODS = "clear end enter enter_left_over fill_slots handle review start start_again tick"
_ATTRIBUTES = """
    active engine=runtime entries in_memory inbox is_ready lanes lease places ready slots waiting
"""


class Lanes(Forward, to=lanes.Lanes, methods=_METHODS, attributes=_ATTRIBUTES):
    def __init__(self, processor: Any) -> None:
        super().__init__(processor)
        self.processor, self.engine, self.inbox = processor, processor, processor.inbox

    @cached_property
    def _poller(self) -> Poller:
        return Poller(self.engine, unwrapped(self))

    @property
    def waiting(self) -> int:
        return len(self.entries)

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
