"""Gathers an album before it is dispatched, if any handler has the flag `collect_album`.

Its items are routed one at a time, the one with the caption first. The next waits aside until that
one's handler is chosen. If the handler has the flag, the rest end in its commit.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from aiogram import Bot
from aiogram.types import Message

from ..api import payloads
from .run import Run

FLAG = "collect_album"
MOST = 10  # items in an album


@dataclass(slots=True)
class Item:
    update_id: int  # in the inbox
    has_caption: bool
    message_id: int
    payload: str | None = None  # it is read when the album's turn comes

    @classmethod
    def of(cls, raw: dict[str, Any]) -> "Item":
        message = next(each for each in raw.values() if isinstance(each, dict))
        number = message.get("message_id")
        return cls(raw["update_id"], "caption" in message, number if type(number) is int else 0)

    def message(self, bot: Bot) -> Message | None:
        """One that cannot be read goes on alone, and is kept as such."""
        try:
            event = self.payload and payloads.parse(payloads.loads(self.payload), bot).event
        except payloads.Unreadable:
            return None
        return event if isinstance(event, Message) else None


class Gathered:
    def __init__(self, send_on: Callable[["Gathered"], None], on_split: Callable[[], None]) -> None:
        self.send_on = send_on  # puts the next item into the lane
        self.on_split = on_split
        self.items: list[Item] = []
        self.aside: list[Item] = []  # those that have not been put into the lane
        self.taken: list[Item] = []
        self.taker: Run | None = None
        self.ended_in: dict[int, str] = {}  # by update id: the name of the handler that took it
        self.leader = 0  # the update id of the last that was put into the lane
        self.whole_at = 0.0
        self.is_closed = self.was_taken = False

    def add(self, item: Item, patience: float) -> None:
        self.items.append(item)
        self.whole_at = 0
        self.wait_for_more(patience)

    def wait_for_more(self, seconds: float) -> None:
        if len(self.items) < MOST:
            self.whole_at = max(self.whole_at, time.monotonic() + seconds)

    def close(self) -> None:
        self.is_closed = True
        self.items.sort(key=lambda item: item.message_id)
        self.aside = sorted(self.items, key=lambda item: not item.has_caption)

    def pass_on(self, update_id: int) -> None:
        """That item has ended, or has a handler without the flag."""
        if update_id == self.leader and self.aside:
            self.send_on(self)

    def messages(self, bot: Bot) -> list[Message]:
        return [message for item in self.items if (message := item.message(bot))]

    def take(self, run: Run) -> bool:
        """From now on, the rest share the fate of this run. Only one can take them."""
        if self.was_taken or self.taker not in (None, run):
            return False
        if not self.taker:
            self.taker, siblings = run, run.tracker.siblings
            self.taken = [item for item in self.aside if item.message(run.tracker.bot)]
            self.aside = [item for item in self.aside if item not in self.taken]
            siblings.ids.update(item.update_id for item in self.taken)
            siblings.collected |= {item.update_id: str(item.payload) for item in self.taken}
        return True

    def put_back(self, run: Run) -> None:
        if self.taker is run:
            for item in self.taken:
                run.tracker.siblings.ids.discard(item.update_id)
                run.tracker.siblings.collected.pop(item.update_id, None)
            self.aside, self.taken, self.taker = self.taken + self.aside, [], None

    def finish(self, run: Run, handler: str) -> None:
        """With the run that took them, so that no kill can come between."""
        if self.taker is run:
            self.was_taken = True
            for item in self.taken:
                run.tracker.inbox.finish(item.update_id, run.tracker.chat)
                self.ended_in[item.update_id] = handler
