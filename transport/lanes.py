"""Runs the inbox: chats side by side, each in order, taking turns for a bounded number of slots."""

import asyncio
import json
from collections import deque
from functools import partial
from typing import Any

from transport import payloads
from transport.processor import Processor, Unfinished

CONCURRENCY = 64  # of the session's 100 connections


class Lanes:
    def __init__(self, processor: Processor) -> None:
        self.processor = processor
        self.lanes: dict[str, deque[str]] = {}  # as text, which is a tenth of the memory
        self.ready: deque[str] = deque()
        self.waiting = 0
        self.busy = 0

    def add(self, payload: str, raw: dict[str, Any]) -> None:
        lane = payloads.lane_of(raw)
        self.waiting += 1
        self.lanes.setdefault(lane, deque()).append(payload)
        if len(self.lanes[lane]) == 1:
            self.queue(lane)

    def queue(self, lane: str) -> None:
        self.ready.append(lane)
        self.fill_slots()

    def fill_slots(self) -> None:
        while self.ready and self.busy < CONCURRENCY and not self.processor.stopping:
            lane = self.ready.popleft()
            self.busy += 1
            task = self.processor.start(json.loads(self.lanes[lane][0]))
            task.add_done_callback(partial(self.after_run, lane))

    def after_run(self, lane: str, task: asyncio.Task[Any]) -> None:
        self.busy -= 1
        if task.cancelled():
            return
        try:
            task.result()
        except Unfinished as unfinished:  # its chat waits for it, but holds no slot meanwhile
            asyncio.get_running_loop().call_later(unfinished.delay, self.queue, lane)
        else:
            self.waiting -= 1
            self.lanes[lane].popleft()
            if self.lanes[lane]:
                self.ready.append(lane)
            else:
                del self.lanes[lane]
        self.fill_slots()
