"""Decides when each update starts: chats side by side, and each chat in order until one is slow.

An update comes in at `Lanes.enter_polled` or `enter_posted`, and `handle` gives it to a runner.
order.py has the rule within a chat.
"""

import asyncio
import itertools
import json
import math
import time
from bisect import insort
from collections import deque
from contextlib import suppress
from functools import partial
from itertools import dropwhile
from typing import Any

from .._project import get_logger
from .._storage.database import DatabaseAway
from .._storage.queues.functions import function_of
from .._storage.queues.lease import Lease
from .._storage.tasks import in_background
from .api import payloads
from .api.facts import upgrade_in
from .calls.pacing import RETRIES
from .order import GRACE, Entry, Lane, has_lingered, who_of
from .runner import NEW, Runner
from .running.albums import Album, album_of
from .running.gathering import Gathered, Item
from .running.run import TICK, Run
from .runtime import Runtime

logger = get_logger("transport.lanes")

CONCURRENCY = 128  # lanes that start at once, which keeps a burst from starting all its updates
SLOT_SECONDS = 0.25  # after this, a lane that is slow or waiting makes room for another
MAX_RUNNING = 2000
IN_MEMORY, IN_MEMORY_A_LANE = 5000, 32  # payloads; the rest are read when their turn comes
QUERIES = {"callback_query", "inline_query", "pre_checkout_query", "shipping_query"}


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
        self.background: dict[Entry, str] = {}  # the jobs and retries, and the queue of each
        self.sends: dict[str, bool] = {}  # by queue: whether any run that has ended sent a message
        self.gathering: dict[tuple[str, str, bool], Gathered] = {}  # by chat, album, and is_retry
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
        if entry.update_id < 0:
            self.background[entry] = RETRIES if "retry" in raw else function_of(raw["job"]["name"])
        if entry.album_id and self.runtime.collectors and self.join_its_album(entry, raw):
            return entry
        lane.queue_of(entry).append(entry)
        self.review(chat)
        return entry

    async def enter_left_over(self, crashes: int = 0) -> None:
        """Line up what other processes have not finished. One that is still alive keeps its own.

        A poller calls it when it takes over, and a webhook whenever it finds a claim run out.
        """
        async for row in self.inbox.left_over():
            self.enter_stored(*row, crashes)

    def enter_stored(self, update_id: int, payload: str, received_at: float, crashes: int) -> None:
        if update_id not in self.entries and update_id not in self.inbox.unsaved:
            self.inbox.held[update_id] = received_at
            self.enter(payload, payloads.loads(payload), may_be_known=True, crashes=crashes)

    async def enter_albums_of(self, chat: str) -> None:
        """Other replicas may have stored items. Each lines them all up, and claims decide."""
        with suppress(DatabaseAway):
            found = self.inbox.left_over(containing=chat.partition("/")[0])
            rows = [(row, payloads.loads(row[1])) async for row in found if row[0] >= 0]
            rows = [(row, raw) for row, raw in rows if payloads.lane_of(raw) == chat]
            for row, _ in dropwhile(lambda each: not album_of(each[1]), rows):
                self.enter_stored(*row, 0)

    def join_its_album(self, entry: Entry, raw: dict[str, Any]) -> bool:
        """Return whether it waits aside. The first item keeps the album's place in the lane."""
        key = entry.chat, str(entry.album_id), entry.update_id < 0
        if is_new := key not in self.gathering:
            self.gathering[key] = Gathered(self.send_on, self.runtime.splits.tell)
            in_background(self.gather(key, entry))
        entry.gathered = self.gathering[key]
        entry.gathered.add(Item.of(raw), self.runtime.timings.album_quiet)
        return not is_new

    def expect_more_items(self, seconds: float) -> None:
        """At a start. The rest of an album that was left half stored is still at Telegram."""
        for gathered in self.gathering.values():
            gathered.wait_for_more(seconds)

    async def gather(self, key: tuple[str, str, bool], first: Entry) -> None:
        gathered, inbox, count = first.gathered, self.inbox, 0
        assert gathered
        while count < len(gathered.items) and not self.runtime.stopping:
            while time.monotonic() < gathered.whole_at and not self.runtime.stopping:
                await asyncio.sleep(TICK / 2)
                is_sent_anyway = self.lease.held and inbox.database.permits.is_blocked
                if not (inbox.is_stored(gathered.items[-1].update_id) or is_sent_anyway):
                    gathered.wait_for_more(first.timings.album_quiet)
            count = len(gathered.items)
            if not (self.lease.held or key[2] or self.runtime.stopping):
                await self.enter_albums_of(first.chat)
        if self.gathering.get(key) is gathered:
            del self.gathering[key]
            gathered.close()
            queue, leader = self.lanes[first.chat].others, self.next_of(gathered)
            leader.place, queue[queue.index(first)] = first.place, leader
            self.review(first.chat)

    def next_of(self, gathered: Gathered) -> Entry:
        gathered.leader = gathered.aside.pop(0).update_id
        return self.entries[gathered.leader]

    def send_on(self, gathered: Gathered) -> None:
        if (before := self.entries.get(gathered.leader)) and before.gathered is gathered:
            entry, lane = self.next_of(gathered), self.lanes[before.chat]
            entry.place = before.place + 0.01  # ahead of whatever came after the album's first
            insort(lane.others, entry, key=lambda each: each.place)
            self.review(entry.chat)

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
        run.join_lane(entry.gathered, partial(self.on_handler, entry))
        if entry.album_id:
            new = Album(self.runtime.albums_at_once and self.runtime.most_running is None)
            siblings = (e for e in self.lanes[entry.chat].running if e.album_id == entry.album_id)
            album = entry.album = next((e.album for e in siblings if e.album), None) or new
            album.enter(run)
            in_background(album.watch(run, partial(self.review, entry.chat)))
        self.active.add(entry)
        self.runtime.spawn(self.handle(entry, run), run).add_done_callback(partial(self.end, entry))

    def on_handler(self, entry: Entry) -> None:
        if entry.album and entry.album_id:
            self.runtime.splits.on_handler(entry.album_id, entry.album)
        if entry.run and entry.run.is_unordered:  # not at once, as it may raise SkipHandler
            asyncio.get_running_loop().call_soon(self.review, entry.chat)

    async def payload_of(self, entry: Entry, run: Run) -> str | None:
        with run.queries:
            return entry.payload or await self.runtime.despite_outage(
                self.inbox.payload_of, entry.update_id
            )

    async def handle(self, entry: Entry, run: Run) -> None:
        runtime, row, gathered = self.runtime, NEW, entry.gathered
        payload = entry.payload
        for item in gathered.items if gathered else ():
            if not item.payload and item.update_id in self.entries:
                item.payload = await self.payload_of(self.entries[item.update_id], run)
            payload = item.payload if item.update_id == entry.update_id else payload
        if not (payload := payload or await self.payload_of(entry, run)):
            return run.tracker.let_go()
        if gathered and (handler := gathered.ended_in.get(entry.update_id)):
            return Runner(runtime, run, payload).end_as_taken(handler)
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
        if entry.gathered and entry.run:
            entry.gathered.put_back(entry.run)
            entry.gathered.pass_on(entry.update_id)
        lane = self.lanes[entry.chat]
        lane.running.remove(entry)
        if (queue := self.background.pop(entry, None)) and entry.run:
            self.sends[queue] = self.sends.get(queue) or bool(entry.run.messages)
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
        self.background, self.gathering = {}, {}
        await self.runtime.abandon(tasks)
