"""Rule 5: which of a chat's updates may start.

A lane is one chat's updates. `Entry.holds_up` is the rule for their order, and
`Lane.next_that_has_waited` keeps the waits behind several people's slow handlers from adding up.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .._timings import Timings
from .running.albums import Album
from .running.gathering import Gathered
from .running.run import TICK, Run

HEAD_START = 0.25  # seconds that a query leaves the one before it, to keep their order
GRACE = 0.25  # seconds more, in which the quick handlers behind a slow one keep their order
LOOK_AHEAD = 200  # updates of a lane


@dataclass(slots=True, eq=False)
class Entry:
    """An update in its lane."""

    update_id: int
    chat: str
    place: float
    payload: str | None
    is_query: bool
    album_id: str | None
    may_be_known: bool  # another process may have run it, so it needs a claim
    crashes: int
    who: object  # its sender and topic
    timings: Timings
    lane_time: float = 0  # when it arrived
    arrived_at: float = field(default_factory=time.monotonic)
    started_at: float = 0
    run: Run | None = None
    album: Album | None = None
    gathered: Gathered | None = None
    finished: asyncio.Future[bool] | None = None  # only if someone waits for it
    is_accepted: bool = False  # a webhook stores it before its turn
    take_answer: Callable[[Any], bool] | None = None  # set while a webhook request can carry it

    def offer_answer(self, answer: Any) -> bool:
        return bool(self.take_answer and self.take_answer(answer))

    @property
    def is_gathering(self) -> bool:
        return bool(self.gathered and not self.gathered.is_closed)

    def holds_up(self, later: "Entry") -> bool:
        """Whether a later update of the same chat must still wait for this one."""
        run, now = self.run, time.monotonic()
        if run and run.flags.get("in_order"):
            return True
        if run and (run.is_slow or run.is_unordered):
            return False
        if run and run.is_slow_for_others and self.who != later.who:
            return False
        if self.album and self.album_id == later.album_id:
            return not self.album.overlaps
        if not later.is_query:
            return True
        waited = now - later.arrived_at
        has_just_begun = self.is_query and now - self.started_at < HEAD_START
        return waited < self.timings.query_patience * (2 if has_just_begun else 1)


@dataclass(slots=True)
class Lane:
    # Lists, as a deque is ten times the size and there can be 100,000 lanes.
    others: list[Entry] = field(default_factory=list)
    queries: list[Entry] = field(default_factory=list)
    running: list[Entry] = field(default_factory=list)
    time: float = 0  # how long handlers' own work has held it up
    slow: frozenset[object] = frozenset()  # whose handlers have turned slow since it was empty

    def tick(self) -> None:
        runs = [(each.who, each.run) for each in self.running if each.run and each.run.is_open]
        runs = [(who, run) for who, run in runs if not run.is_unordered]
        busy = (run for _, run in runs if run.uses_own_time or run.transfers.now)
        self.time += TICK * any(not run.is_slow for run in busy)
        if slow := {who for who, run in runs if run.is_slow_for_others} - self.slow:
            self.slow |= slow

    def queue_of(self, entry: Entry) -> list[Entry]:
        return self.queries if entry.is_query else self.others

    def next_to_start(self) -> Entry | None:
        heads = self.others[:1] + self.queries[:1]
        if len(heads) == 1 and not (self.running or heads[0].gathered):
            return heads[0]
        for head in heads:
            ahead = (each for each in self.running + heads if each.place < head.place)
            if not head.is_gathering and not any(each.holds_up(head) for each in ahead):
                return head
        return self.next_that_has_waited() if self.slow else None

    def next_that_has_waited(self) -> Entry | None:
        """Once it has had its wait, only the same person in the same topic holds an update up."""
        if any(each.run and each.run.is_in_order for each in self.running):
            return None
        skipped = set()
        for entry in self.others[:LOOK_AHEAD]:
            if self.time - entry.lane_time < entry.timings.slow + GRACE:
                break
            own = (each for each in self.running if each.who == entry.who)
            is_held = entry.is_gathering or any(each.holds_up(entry) for each in own)
            if entry.who not in skipped and not is_held:
                return entry
            skipped.add(entry.who)
        return None

    def keeps_telegram_waiting(self) -> bool:
        """Whether an update that waits here hides others, which Telegram has queued behind it."""
        runs = (each.run for each in self.running if each.run)
        is_uploading = any(run.transfers.now and run.is_slow_for_others for run in runs)
        return (is_uploading and self.running[0].chat.startswith("-")) or any(
            each.is_gathering for each in self.others
        )

    def lets_others_past(self, entry: Entry) -> bool:
        """Under a webhook, those who have had their wait are queued behind it at Telegram."""
        run = entry.run
        if run and run.is_slow_for_others and entry.chat.startswith("-"):  # a group
            return True
        is_lingering = run and run.own_time >= 2 * TICK and not run.is_in_order
        return bool(is_lingering and self.slow - {entry.who})


def has_lingered(entry: Entry) -> bool:
    return bool(entry.run and (entry.run.own_time or entry.run.transfer_time))


def who_of(raw: dict[str, Any]) -> object:
    for event in raw.values():
        if isinstance(event, dict):
            sender = event.get("sender_chat") or event.get("from")
            topic = event.get("is_topic_message") and event.get("message_thread_id")
            return f"{isinstance(sender, dict) and sender.get('id')} {topic}"
    return None
