"""Runs what polling has put in the inbox: chats side by side, and each chat in order.

A lane is one chat's queue. Its button presses have a second lane, so that they can go past
messages that are stuck. Only the process that holds the lease runs any lane.
"""

import asyncio
import itertools
import json
import logging
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from storage._lease import Lease
from transport import payloads
from transport._released import _ReleasedLanes
from transport.processor import Processor

logger = logging.getLogger(__name__)

CONCURRENCY = 64  # updates that start at once
_SLOT_SECONDS = 0.25  # after this, an update that is slow or waiting makes room for another
_MAX_RUNNING = 2000
_PRESS_PATIENCE = 1  # seconds that a press waits for the messages before it
_IN_MEMORY, _IN_MEMORY_A_LANE = 5000, 32  # payloads; the rest are read when their turn comes
_PRESSES = " presses"


@dataclass(slots=True)
class _Entry:
    place: int
    update_id: int
    payload: str | None
    begun: bool  # another process may have run it
    impatient_at: float = 0  # for a press


class Lanes(_ReleasedLanes):
    def __init__(self, processor: Processor) -> None:
        self.processor, self._inbox = processor, processor.inbox
        self.lease = Lease(self._inbox.database, f"{self._inbox.bot_id}:inbox")
        self.lease.on_lost = self._hand_over
        self.waiting = 0
        self._lanes: dict[str, list[_Entry]] = {}  # a list is a tenth the size of a deque
        self._ready: deque[str] = deque()
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._slots: dict[str, float] = {}  # the lanes that have just started, and when
        self._timer: asyncio.TimerHandle | None = None
        self._moved: dict[str, asyncio.Event] = {}  # by the lane that another one waits for
        self._places = itertools.count()
        self._in_memory = 0
        self._leaving: asyncio.Task[None] | None = None

    async def take_over(self, role: str) -> bool:
        """Take the lease if it is free, and with it what the last holder left unfinished."""
        if self._leaving:
            await self._leaving
        self.lease.role = role
        if not await self.lease.take():
            return False
        await self.processor.fsm.be_sole_writer(role == "polling")
        async for update_id, payload, received_at in self._inbox.left_over():
            if update_id not in self._inbox.held and update_id not in self._inbox.unsaved:
                self._inbox.held[update_id] = received_at
                self._enqueue(payload, payloads.loads(payload), begun=True)
        return True

    async def receive(self, batch: dict[int, dict[str, Any]]) -> bool:
        """Store polled updates. Return whether Telegram may be told that they have arrived."""
        texts = {update_id: json.dumps(raw) for update_id, raw in batch.items()}
        stored = await self._inbox.receive(texts)
        for update_id, begun in stored.items():
            if self.lease.held:
                self._enqueue(texts[update_id], batch[update_id], begun)
            else:
                self._inbox.drop(update_id)
        return await self.lease.is_still_ours()  # a new holder may have read the inbox already

    def _hand_over(self) -> None:
        logger.warning("Another process has taken over the inbox, as this one was too slow")
        for entry in itertools.chain(*self._lanes.values()):
            self._inbox.drop(entry.update_id)
        self._lanes.clear()
        self._ready.clear()
        self.waiting = self._in_memory = 0

        async def leave() -> None:
            await self.processor.abandon(list(self._tasks.values()))
            await self.processor.fsm.be_sole_writer(False)

        self._leaving = asyncio.create_task(leave())

    def _enqueue(self, payload: str, raw: dict[str, Any], begun: bool) -> None:
        entry = _Entry(next(self._places), raw["update_id"], None, begun)
        name = payloads.lane_of(raw)
        if "callback_query" in raw:
            name += _PRESSES
            entry.impatient_at = asyncio.get_running_loop().time() + _PRESS_PATIENCE
        lane = self._lanes.setdefault(name, [])
        if self._in_memory < _IN_MEMORY and len(lane) < _IN_MEMORY_A_LANE:
            entry.payload = payload
            self._in_memory += 1
        lane.append(entry)
        self.waiting += 1
        if len(lane) == 1:
            self._ready.append(name)
            self.fill_slots()

    def fill_slots(self) -> None:
        loop = asyncio.get_running_loop()
        while self._ready and len(self._tasks) < _MAX_RUNNING and not self.processor.stopping:
            if len(self._slots) >= CONCURRENCY:
                oldest, since = next(iter(self._slots.items()))
                if loop.time() < since + _SLOT_SECONDS:
                    self._timer = self._timer or loop.call_later(
                        _SLOT_SECONDS / 4, self._look_again
                    )
                    return
                del self._slots[oldest]
            name = self._ready.popleft()
            self._slots[name] = loop.time()
            self._tasks[name] = self.processor.spawn(self._run(name, self._lanes[name][0]))
            self._tasks[name].add_done_callback(partial(self.after_run, name))

    def _look_again(self) -> None:
        self._timer = None
        self.fill_slots()

    async def _run(self, name: str, entry: _Entry) -> None:
        await self._let_earlier_go_first(name, entry)
        read = self.processor.despite_outage
        if payload := entry.payload or await read(self._inbox.payload_of, entry.update_id):
            loads = payloads.loads if entry.begun else json.loads  # ours is checked already
            # Nothing says which updates were running when the last process ended.
            await self.processor.albums.handle(
                loads(payload), take=entry.begun, crashes=int(entry.begun)
            )
        else:
            self._inbox.drop(entry.update_id)

    async def _let_earlier_go_first(self, name: str, entry: _Entry) -> None:
        """Keep a chat's order across its two lanes, except that a press does not wait long."""
        other = name.removesuffix(_PRESSES) if entry.impatient_at else name + _PRESSES
        if other in self._lanes:
            with suppress(TimeoutError):
                async with asyncio.timeout_at(entry.impatient_at or None):
                    while other in self._lanes and self._lanes[other][0].place < entry.place:
                        await self._moved.setdefault(other, asyncio.Event()).wait()

    def after_run(self, lane: str, task: asyncio.Task[Any]) -> None:
        del self._tasks[lane]
        if not task.cancelled() and lane in self._lanes:
            if error := task.exception():  # it stays in the inbox, and its chat waits for it
                logger.error("An update will be tried again in a minute", exc_info=error)
                self._lanes[lane][0].begun = True
                asyncio.get_running_loop().call_later(60, self._try_again, lane)
            else:
                self._advance(lane)
        self._slots.pop(lane, None)
        self.fill_slots()

    def _try_again(self, name: str) -> None:
        if name in self._lanes and name not in self._tasks and name not in self._ready:
            self._ready.append(name)
            self.fill_slots()

    def _advance(self, name: str) -> None:
        self._in_memory -= self._lanes[name].pop(0).payload is not None
        self.waiting -= 1
        if self._lanes[name]:
            self._ready.append(name)
        else:
            del self._lanes[name]
        if moved := self._moved.pop(name, None):
            moved.set()
