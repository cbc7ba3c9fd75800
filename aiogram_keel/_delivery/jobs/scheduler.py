"""Notices when a job of `jobs.cron` or `jobs.later` falls due, or a retry is asked for.

It moves either to the inbox, and hands it to the lanes. Rule 7: they wait here, before they start,
and not after they have written.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress

from ..._errors import one_line
from ..._project import get_logger
from ..._storage.database import DatabaseAway
from ..._storage.queues.functions import IDLE, function_of
from ..._storage.queues.kept import Kept
from ..api import payloads
from ..calls.pacing import RETRIES, Pace
from ..lanes import Lanes

logger = get_logger("transport.scheduler")

LOOK_EVERY = 1  # seconds; another replica may have stored a job
MAX_AT_ONCE = 1000  # the rest stay in their table, which leaves room for updates
MAX_WAITING = 25  # runs of one function, or retries, that may wait for the pace or for Telegram
# Seconds of its own work, after which a run makes room. One second keeps slow jobs to the pace.
BUSY_AFTER, BUSY_AFTER_IF_SILENT = 1, 0.1


class Scheduler:
    def __init__(
        self,
        kept: Kept,
        lanes: Lanes,
        pace: Pace,
        is_serving: Callable[[], bool],
        is_caught_up: Callable[[], Awaitable[bool]],
        ask_round: Callable[[str], bool],
    ) -> None:
        self.kept, self.schedule = kept, kept.schedule
        self.lanes, self.pace, self.is_serving = lanes, pace, is_serving
        self.is_caught_up = is_caught_up  # whether Telegram is known to hold no backlog
        self.ask_round = ask_round  # asks a job of `jobs.every` to run now

    async def run(self) -> None:
        is_in_doubt = False
        while not self.lanes.runtime.stopping:
            self.schedule.changed.clear()
            pause: float = LOOK_EVERY
            try:
                if is_in_doubt and self.is_serving():  # a move may have gone through unseen
                    await self.lanes.enter_left_over()
                pause, is_in_doubt = await self.start_due(), False
            except Exception as error:
                if not is_in_doubt:
                    trace = not isinstance(error, DatabaseAway)
                    logger.warning("Jobs are waiting; %s", one_line(error), exc_info=trace)
                is_in_doubt = True
            with suppress(TimeoutError):
                await asyncio.wait_for(self.schedule.changed.wait(), pause)
                # It is told of a new job just before that job's commit.
                await asyncio.sleep(0 if self.lanes.runtime.stopping else 0.02)

    async def start_due(self) -> float:
        """Return the seconds until it is worth looking again."""
        await self.schedule.store_crons()
        is_asked = await self.kept.is_any_asked()
        if not self.is_serving():
            return LOOK_EVERY
        times, now = await self.schedule.next_times(), self.schedule.now()
        due = {name: function_of(name) for name, due_at in times.items() if due_at <= now}
        if any(name.startswith(IDLE) for name in due) and not await self.is_caught_up():
            due = {name: due[name] for name in due if not name.startswith(IDLE)}  # answers may wait
        if not (due or is_asked):
            return min([LOOK_EVERY, *(due_at - now for due_at in times.values() if due_at > now)])
        queues = [*due.values(), *[RETRIES] * is_asked]
        room = self.room_in(queues)
        if room[RETRIES]:
            self.enter(await self.kept.move_to_inbox(room[RETRIES], self.ask_round))
        if most := {name: room[queue] for name, queue in due.items() if room[queue]}:
            self.enter(await self.schedule.move_due_to_inbox(most))
        until = time.monotonic() + 0.2
        while not self.lanes.runtime.stopping and time.monotonic() < until:
            await asyncio.sleep(0.005)
            if max(self.room_in(queues).values(), default=0) > MAX_WAITING / 2:  # worth a commit
                break
        return 0

    def room_in(self, queues: list[str]) -> Counter[str]:
        """How many more runs each of them may start."""
        entries, counted = self.lanes.background, self.pace.owed.copy()
        if len(entries) >= MAX_AT_ONCE:
            queues = list(set(queues) - set(entries.values()))
        waiting: set[tuple[str, object]] = set()
        for entry, queue in entries.items():
            run, sends = entry.run, self.lanes.sends.get(queue, True)
            if run and run.wakes_at and (calls := run.tracker.calls):  # one chat counts once
                waiting.add((queue, getattr(next(iter(calls.values())), "chat_id", entry)))
            elif not (run and run.is_on_its_own):
                waiting.add((queue, entry))
            else:
                counted[queue] += run.own_time < (BUSY_AFTER if sends else BUSY_AFTER_IF_SILENT)
        counted.update(queue for queue, _ in waiting)
        return Counter(dict.fromkeys(queues, MAX_WAITING)) - counted

    def enter(self, moved: dict[int, str]) -> None:
        for inbox_id, payload in moved.items():
            if inbox_id not in self.lanes.entries:
                self.lanes.enter(payload, payloads.loads(payload), may_be_known=True)
