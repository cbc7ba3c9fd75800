"""Lets the items of an album run side by side, if an owner's code is waiting for the rest of them.

Each item is an update. The usual way to collect them is a middleware that sleeps on the first, at
times for only 10 ms, while the others arrive. Items that are simply handled keep their order.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from cachetools import TTLCache

from ..._project import get_logger
from ..tracker import Siblings
from .run import Run

logger = get_logger("transport.albums")

SPLIT = (
    "If a middleware collects albums, an album was split: a handler began before all items had "
    "reached it. Give that handler the flag collect_album in place of the middleware. Or else set "
    "ALBUMS_AT_ONCE=true, which is sure to help only while no handler has that flag."
)
LOOKS = 3  # an item is waiting if it is found on its own this often in a row, a millisecond apart
LAST_SLEEP = 0.25  # seconds that a failure waits for the items that are asleep in a middleware


class Album:
    def __init__(self, overlaps: bool) -> None:
        self.overlaps = overlaps
        self.busy: dict[int, Run] = {}  # the items whose handlers have not ended
        self.failed: set[int] = set()
        self.siblings = Siblings()  # those that wait for the rest
        self.is_served = False  # a handler has taken one of them
        self.all_ended = asyncio.Event()

    def enter(self, run: Run) -> None:
        self.busy[run.update_id] = run
        self.all_ended.clear()

    def leave(self, update_id: int) -> None:
        self.busy.pop(update_id, None)
        if not self.busy:
            self.all_ended.set()

    async def wait_for_the_rest(self, run: Run, collected: str | None) -> None:
        """An item may live on only in the middleware's list, so a restart must bring it back."""
        siblings, update_id = self.siblings, run.update_id
        siblings.ids.add(update_id)
        if collected:
            siblings.collected[update_id] = collected
            if not run.drop_reason:
                siblings.taken.add(update_id)
            if run.tracker.has_ended:
                siblings.finished.add(update_id)
        self.leave(update_id)
        await self.all_ended.wait()
        for each in (siblings.ids, siblings.taken, siblings.finished):
            each.discard(update_id)
        siblings.collected.pop(update_id, None)

    async def until_collected(self, failed: Run) -> None:
        """The items that a failed one had taken may still be on their way out of a middleware."""
        self.failed.add(failed.update_id)
        began = time.monotonic()

        def is_on_its_way(run: Run) -> bool:
            patience = LAST_SLEEP if run.is_working and run.is_on_its_own else run.timings.slow
            is_held_back = not (run.handler or run.update_id in self.failed)
            return is_held_back and time.monotonic() < began + patience

        while any(map(is_on_its_way, self.busy.values())):
            await asyncio.sleep(0.01)

    async def watch(self, run: Run, on_overlap: Callable[[], None]) -> None:
        looks, last, quiet = 0, None, 0
        while run.update_id in self.busy and not self.overlaps:
            await asyncio.sleep(0.001 if looks or quiet < 100 else 0.01)
            thread = run.filter_thread
            now = run.waits.total, run.queries.total, thread
            is_waiting = run.is_working and run.is_on_its_own and not (thread and not thread.done())
            looks, last, quiet = looks + 1 if is_waiting and now == last else 0, now, quiet + 1
            if looks >= LOOKS and not run.flags.get("in_order"):
                self.overlaps = True
                on_overlap()


class Splits:
    """Notices an item that comes too late for a middleware that collects its album."""

    def __init__(self) -> None:
        # By album: the items that may have been collected when its first handler began.
        self.in_time: TTLCache[str, set[int]] = TTLCache(1000, 60)
        self.has_told = False

    def on_handler(self, album_id: str, album: Album) -> None:
        asleep = {update_id for update_id, run in album.busy.items() if run.is_on_its_own}
        self.in_time.setdefault(album_id, asleep | album.siblings.ids)

    def on_held_back(self, album_id: str, update_id: int) -> None:
        if update_id not in self.in_time.get(album_id, {update_id}):
            self.tell()

    def tell(self) -> None:
        if not self.has_told:
            self.has_told = True
            logger.warning(SPLIT)


def album_of(raw: dict[str, Any]) -> str | None:
    message = raw.get("message") or raw.get("channel_post") or raw.get("business_message")
    album = message.get("media_group_id") if isinstance(message, dict) else None
    return str(album) if album else None
