"""Decides when each update starts: chats side by side, and each chat in order until one is slow.

An update comes in at `Lanes.enter_polled` or `enter_posted`, and `handle` gives it to a runner.
A lane is one chat's updates. `Entry.holds_up` is the rule for their order, and
`Lane.next_that_has_waited` keeps the waits behind several people's slow handlers from adding up.
"""

import asyncio
import itertools
import json
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._project import get_logger
from .._storage.queues.lease import Lease
from .._storage.tasks import in_background
from .._timings import Timings
from .api import payloads
from .api.facts import upgrade_in
from .runner import NEW, Runner
from .running.albums import Album, album_of
from .running.run import TICK, Run
from .runtime import Runtime

logger = get_logger("transport.lanes")

CONCURRENCY = 128  # lanes that start at once, which keeps a burst from starting all its updates
SLOT_SECONDS = 0.25  # after this, a lane that is slow or waiting makes room for another
MAX_RUNNING = 2000
HEAD_START = 0.25  # seconds that a query leaves the one before it, to keep their order
GRACE = 0.25  # seconds more, in which the quick handlers behind a slow one keep their order
LOOK_AHEAD = 200  # updates of a lane
IN_MEMORY, IN_MEMORY_A_LANE = 5000, 32  # payloads; the rest are read when their turn comes
QUERIES = {"callback_query", "inline_query", "pre_checkout_query", "shipping_query"}


@dataclass(slots=True, eq=False)
class Entry:
    """An update in its lane."""

    update_id: int
    chat: str
    place: int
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
    finished: asyncio.Future[bool] | None = None  # only if someone waits for it
    take_answer: Callable[[Any], bool] | None = None  # set while a webhook request can carry it

    def offer_answer(self, answer: Any) -> bool:
        return bool(self.take_answer and self.take_answer(answer))

    def holds_up(self, later: "Entry") -> bool:
        """Whether a later update of the same chat must still wait for this one."""
        run, now = self.run, time.monotonic()
        if run and run.flags.get("in_order"):
            return True
        if run and run.is_slow:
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
        self.time += TICK * any(run.uses_own_time and not run.is_slow for _, run in runs)
        if slow := {who for who, run in runs if run.is_slow} - self.slow:
            self.slow |= slow

    def queue_of(self, entry: Entry) -> list[Entry]:
        return self.queries if entry.is_query else self.others

    def next_to_start(self) -> Entry | None:
        heads = self.others[:1] + self.queries[:1]
        if len(heads) == 1 and not self.running:
            return heads[0]
        for head in heads:
            ahead = (each for each in self.running + heads if each.place < head.place)
            if not any(each.holds_up(head) for each in ahead):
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
            if entry.who not in skipped and not any(each.holds_up(entry) for each in own):
                return entry
            skipped.add(entry.who)
        return None

    def lets_others_past(self, entry: Entry) -> bool:
        """Under a webhook, those who have had their wait are queued behind it at Telegram."""
        run = entry.run
        is_lingering = run and run.own_time >= 2 * TICK and not run.is_in_order
        return bool(is_lingering and self.slow - {entry.who})


def has_lingered(entry: Entry) -> bool:
    return bool(entry.run and entry.run.own_time)


def who_of(raw: dict[str, Any]) -> object:
    for event in raw.values():
        if isinstance(event, dict):
            sender = event.get("sender_chat") or event.get("from")
            topic = event.get("is_topic_message") and event.get("message_thread_id")
            return f"{isinstance(sender, dict) and sender.get('id')} {topic}"
    return None


class Lanes:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self.inbox = runtime, runtime.inbox
        # Only the process that holds this lease polls, and runs updates without a claim.
        self.lease = Lease(self.inbox.database, f"{self.inbox.bot_id}:inbox", "polling")
        self.entries: dict[int, Entry] = {}
        self.lanes: dict[str, Lane] = {}
        self.ready: deque[str] = deque()  # the lanes that have an update to start, oldest first
        self.is_ready: set[str] = set()
        self.slots: dict[str, float] = {}  # the lanes that have just started one, and when
        self.active: set[Entry] = set()
        self.places = itertools.count()
        self.in_memory = 0

    @property
    def waiting(self) -> int:
        return len(self.entries)

    def enter_polled(self, raw: dict[str, Any], may_be_known: bool) -> None:
        """It may start at once. The poller confirms it once `Inbox.save` has stored it."""
        self.inbox.accept(raw["update_id"], payload := json.dumps(raw))
        self.enter(payload, raw, may_be_known)

    def enter_posted(self, raw: dict[str, Any]) -> Entry:
        """From the webhook. It is stored when it is claimed, in `handle`."""
        entry = self.enter(json.dumps(raw), raw, may_be_known=True)
        if self.lanes[entry.chat].slow:  # it has had its wait, in Telegram's queue
            entry.lane_time = -math.inf
            self.review(entry.chat)
        return entry

    def enter(
        self, payload: str, raw: dict[str, Any], may_be_known: bool, crashes: int = 0
    ) -> Entry:
        chat, is_query = payloads.lane_of(raw), not QUERIES.isdisjoint(raw)
        entry = Entry(
            *(raw["update_id"], chat, next(self.places), payload, is_query, album_of(raw)),
            may_be_known=may_be_known,
            crashes=crashes,
            who=who_of(raw),
            timings=self.runtime.timings,
        )
        self.entries[entry.update_id] = entry
        lane = self.lanes.get(chat) or self.lanes.setdefault(chat, Lane())
        entry.lane_time = lane.time
        is_crowded = self.in_memory >= IN_MEMORY or len(lane.others) >= IN_MEMORY_A_LANE
        if is_crowded and entry.update_id in self.inbox.held:  # then the inbox has it
            entry.payload = None
        self.in_memory += entry.payload is not None
        lane.queue_of(entry).append(entry)
        self.review(chat)
        return entry

    async def enter_left_over(self, crashes: int = 0) -> None:
        """Line up what other processes have not finished. One that is still alive keeps its own.

        A poller calls it when it takes over, and a webhook whenever it finds a claim run out.
        """
        async for update_id, payload, received_at in self.inbox.left_over():
            if update_id not in self.entries and update_id not in self.inbox.unsaved:
                self.inbox.held[update_id] = received_at
                self.enter(payload, payloads.loads(payload), may_be_known=True, crashes=crashes)

    def review(self, chat: str) -> None:
        lane = self.lanes.get(chat)
        if lane and chat not in self.is_ready and lane.next_to_start():
            self.is_ready.add(chat)
            self.ready.append(chat)
        self.fill_slots()

    def tick(self) -> None:
        """Time alone can let an update start: a handler turns slow, or a query loses patience."""
        self.runtime.tick()
        for chat in {entry.chat for entry in self.active}:
            lane = self.lanes.get(chat)
            if lane and (lane.others or lane.queries or any(map(has_lingered, lane.running))):
                lane.tick()
                self.review(chat)
        self.fill_slots()

    def fill_slots(self) -> None:
        most = self.runtime.most_running or MAX_RUNNING
        while self.ready and len(self.active) < most and not self.runtime.stopping:
            if len(self.slots) >= CONCURRENCY:
                oldest, since = next(iter(self.slots.items()))
                if time.monotonic() < since + SLOT_SECONDS:
                    return
                del self.slots[oldest]
            self.is_ready.remove(chat := self.ready.popleft())
            while (lane := self.lanes.get(chat)) and (entry := lane.next_to_start()):
                lane.queue_of(entry).remove(entry)
                lane.running.append(entry)
                self.slots.setdefault(chat, time.monotonic())
                self.start(entry)

    def start(self, entry: Entry) -> None:
        run = entry.run = self.runtime.create_run(entry.update_id, entry.chat)
        entry.started_at = time.monotonic()
        if entry.album_id:
            new = Album(self.runtime.albums_at_once and self.runtime.most_running is None)
            siblings = (e for e in self.lanes[entry.chat].running if e.album_id == entry.album_id)
            album = entry.album = next((e.album for e in siblings if e.album), None) or new
            album.enter(run)
            in_background(album.watch(run, partial(self.review, entry.chat)))
        self.active.add(entry)
        self.runtime.spawn(self.handle(entry, run), run).add_done_callback(partial(self.end, entry))

    async def handle(self, entry: Entry, run: Run) -> None:
        runtime, row = self.runtime, NEW
        if not (payload := entry.payload):
            with run.queries:
                payload = await runtime.despite_outage(self.inbox.payload_of, entry.update_id)
        if not payload:
            return run.tracker.let_go()
        # In an outage it waits for its claim, or it would act and then fail to store the result.
        if entry.may_be_known or self.inbox.database.write_failed_at:
            row = await runtime.take(run, payload)  # stores and claims it, and reads its row
        if entry.crashes > row.crashes:
            row = row._replace(crashes=entry.crashes)
        runner = Runner(runtime, run, payload, entry.offer_answer)
        if (ids := upgrade_in(runner.target.raw)) and (old := str(ids[0])) != entry.chat:
            with run.waits:  # a supergroup goes on from where its group has ended
                await self.until_quiet(old, entry)
        return await runner.process(row, entry.album)

    async def until_quiet(self, chat: str, later: Entry) -> None:
        """Under a webhook, that chat's backlog comes one update at a time."""
        quiet = 0.0
        while quiet < GRACE:
            await asyncio.sleep(TICK)
            lane = self.lanes.get(chat)
            is_busy = lane and any(each.holds_up(later) for each in lane.running + lane.others)
            quiet = 0 if is_busy else quiet + TICK

    def end(self, entry: Entry, task: asyncio.Task[None]) -> None:
        self.active.discard(entry)
        self.slots.pop(entry.chat, None)
        if entry.album:
            entry.album.leave(entry.update_id)
        if self.entries.get(entry.update_id) is not entry:  # `clear` has been here
            return
        if not task.cancelled() and (error := task.exception()):
            logger.error("An update will be tried again in a minute", exc_info=error)
            entry.may_be_known = True  # it stays in the inbox, and its chat waits for it
            self.inbox.claimed.discard(entry.update_id)  # or it would wait for its own claim
            pause = self.runtime.timings.after_own_fault
            asyncio.get_running_loop().call_later(pause, self.start_again, entry)
            return
        lane = self.lanes[entry.chat]
        lane.running.remove(entry)
        del self.entries[entry.update_id]
        entry.run = None  # they refer to each other
        self.in_memory -= entry.payload is not None
        if entry.finished:
            entry.finished.set_result(not task.cancelled())
        if not (lane.running or lane.others or lane.queries):
            del self.lanes[entry.chat]
        self.review(entry.chat)

    def start_again(self, entry: Entry) -> None:
        if self.entries.get(entry.update_id) is entry and not self.runtime.stopping:
            self.start(entry)

    async def clear(self) -> None:
        """Leave everything to another process."""
        runs = {entry.run for entry in self.active}
        tasks = [task for task, run in self.runtime.running.items() if run and run in runs]
        for update_id in self.entries:
            self.inbox.drop(update_id)
        self.entries, self.lanes, self.in_memory = {}, {}, 0
        await self.runtime.abandon(tasks)
