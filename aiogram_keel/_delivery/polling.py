"""Long polling. A batch is handled at once, and confirmed to Telegram only when it is stored.

One process polls at a time. Another one that shares its database stands by.
"""

import asyncio
import math
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from aiogram.exceptions import TelegramAPIError, TelegramConflictError
from aiogram.methods import GetUpdates

from .._errors import one_line
from .._project import get_logger
from .._storage.database import DatabaseAway
from .._storage.tasks import in_background
from .api import payloads
from .calls.retries import pause_after
from .lanes import Lanes
from .runtime import Runtime

logger = get_logger("transport.polling")

POLL_SECONDS = 10
MAX_WAITING = 100_000  # the inbox's limit; Telegram itself keeps as many
UNHEALTHY_AFTER = 15
_STAND_BY_SECONDS = 0.2
_SAME_OFFSET_PAUSE = 0.55  # asked again any sooner, Telegram shows only the oldest update
_CONFIRM_WITHIN = 2  # seconds
_HEAD_START = 0.002  # seconds: a quick answer leaves before the write, which would delay it


class GetRawUpdates(GetUpdates):
    """Leaves the batch unparsed: aiogram would fail all of it for one odd update."""

    __returning__ = list[Any]


class Poller:
    mode = "polling"

    def __init__(self, runtime: Runtime, lanes: Lanes) -> None:
        self._runtime, self._lanes, self.bot = runtime, lanes, runtime.bot
        self.allowed_updates = self._runtime.update_types()
        self.offset: int | None = None
        self.trouble: str | None = None
        self.troubled_since: float | None = None
        self.conflict_until = 0.0
        self._full_logged_at = -math.inf
        self._inbox, self._permits = self._runtime.inbox, self._runtime.inbox.database.permits
        self._unconfirmed: set[int] = set()
        self._newest_known = math.inf  # an update with a higher id is certainly new
        self._short_batches = 0  # in a row. A single one may be Telegram's answer to haste
        self._leaving: asyncio.Task[None] | None = None

    def problem(self) -> str | None:
        if self._is_full():
            return f"inbox full: {self._lanes.waiting:,} updates wait, so no more are fetched"
        patience = self._runtime.timings.unhealthy_after or UNHEALTHY_AFTER
        lasting = self.troubled_since and time.monotonic() - self.troubled_since >= patience
        return self.trouble if lasting else None

    def _is_full(self) -> bool:
        return self._lanes.waiting >= (self._runtime.timings.max_waiting or MAX_WAITING)

    def is_serving(self) -> bool:
        return self._lanes.lease.held

    async def is_caught_up(self) -> bool:
        return self._short_batches > 1 and not self._is_full()

    async def register(self, drop_pending: bool) -> None:
        if not await self._runtime.outlast(self.take_over):
            logger.info("Another process has the inbox, so this one stands by")
            return
        await self._runtime.outlast(lambda: self._remove_webhook(drop_pending))

    async def take_over(self) -> bool:
        """Take the lease if it is free, and with it what the last holder left unfinished."""
        if self._leaving:
            await self._leaving
        if not await self._lanes.lease.take():
            return False
        self._lanes.lease.on_lost = self._hand_over
        self._unconfirmed, self._newest_known = set(), math.inf
        await self._lanes.enter_left_over(crashes=1)  # nothing says which of them were running
        self._lanes.expect_more_items(4 * self._runtime.timings.album_quiet)
        return True

    def _hand_over(self) -> None:
        logger.warning("Another process has taken over the inbox, as this one was too slow")
        self._leaving = in_background(self._lanes.clear())

    async def _remove_webhook(self, drop_pending: bool) -> None:
        left_over = (await self.bot.get_webhook_info()).url
        if left_over or drop_pending:
            await self.bot.delete_webhook(drop_pending_updates=drop_pending)
        if left_over:
            logger.warning("Removed the webhook that was set for this token, in order to poll")

    async def _stand_by(self) -> None:
        self.offset, self.troubled_since, self._short_batches = None, None, 0
        while not await self._runtime.outlast(self.take_over):
            await asyncio.sleep(_STAND_BY_SECONDS)
        logger.info("Took over polling")
        await self._remove_webhook(drop_pending=False)

    async def run(self) -> None:
        failures = 0
        while not self._runtime.revoked.is_set():
            if self._is_full():
                if time.monotonic() - self._full_logged_at > 60:
                    self._full_logged_at = time.monotonic()
                    logger.error("Polling is paused; %s", self.problem())
                    await self._runtime.telegram_answers()
                await asyncio.sleep(0.05)
                continue
            # A short poll shows a recovery at once, but only a long one meets a rival poller.
            in_conflict = time.monotonic() < self.conflict_until
            try:
                if not self._lanes.lease.held:
                    await self._stand_by()
                usual = self._runtime.poll_seconds or POLL_SECONDS
                is_behind = failures or self._short_batches < 2
                await self.fetch(1 if is_behind and not in_conflict else usual)
            except (TelegramAPIError, DatabaseAway) as error:
                if self._runtime.is_turned_away(error):
                    return
                self.note(error)
                self._short_batches = 0
                await asyncio.sleep(pause_after(error, failures, self._runtime.timings))
                failures += 1
            else:
                failures, self.trouble = 0, None
                if time.monotonic() > self.conflict_until:  # rivals both succeed now and then
                    self.troubled_since = None

    def note(self, error: Exception) -> None:
        self.trouble = f"getUpdates keeps failing: {one_line(error)}"
        if isinstance(error, TelegramConflictError):
            self.trouble = f"another instance is running with this token: {one_line(error)}"
            self.conflict_until = time.monotonic() + POLL_SECONDS
        elif isinstance(error, DatabaseAway):
            self.trouble = str(error)
        self.troubled_since = self.troubled_since or time.monotonic()
        logger.warning("Polling will try again; %s", self.trouble)

    async def fetch(self, seconds: int) -> None:
        call = GetRawUpdates(
            offset=self.offset, timeout=seconds, allowed_updates=self.allowed_updates
        )
        received: list[Any] = await self.bot(call, request_timeout=seconds + 5) or []
        batch = {raw["update_id"]: raw for raw in received if payloads.id_of(raw) is not None}
        if received and not batch:
            raise TelegramAPIError(call, "updates with no id")
        if (offset := await self.receive(batch)) is not None:
            # Not a high-water mark: after a quiet week, Telegram's ids can start lower.
            self.offset = offset or None
            self._short_batches = (self._short_batches + 1 + (not batch)) * (len(batch) < 100)
            self._unconfirmed = {each for each in self._unconfirmed if each >= offset > 0}

    async def receive(self, batch: dict[int, dict[str, Any]]) -> int | None:
        """Start and store the updates. Return the offset that confirms all that is safe."""
        if not await self._has_the_lease():
            return None
        if not batch:
            return 0
        for update_id, raw in batch.items():
            if update_id not in self._unconfirmed and update_id not in self._lanes.entries:
                self._lanes.enter_polled(raw, may_be_known=update_id <= self._newest_known)
        self._unconfirmed.update(batch)
        await asyncio.sleep(_HEAD_START)
        if await self._permits.unless_blocked(saving := in_background(self._inbox.save())):
            saving.result()
        elif self._first_unsafe(batch):
            await asyncio.wait([saving], timeout=_SAME_OFFSET_PAUSE)
        if self._newest_known == math.inf:  # the last process may have begun the first batch
            self._newest_known = await self._inbox.highest_id()
        self._newest_known = max(self._newest_known, *batch)
        if not await self._has_the_lease():  # a new holder may have read the inbox already
            return None
        return self._first_unsafe(batch) or max(batch) + 1

    async def hand_back(self) -> None:
        """At a stop: leave nothing that aiogram's own polling would miss, or would handle again."""
        runtime, began = self._runtime, time.monotonic()

        def waiting() -> int:
            return sum(n >= 0 and not entry.run for n, entry in self._lanes.entries.items())

        with suppress(TelegramAPIError, DatabaseAway, TimeoutError):
            async with asyncio.timeout(_CONFIRM_WITHIN):
                await self._inbox.save()
                offset = max([self.offset or 0, *(each + 1 for each in self._unconfirmed)])
                if offset and self._lanes.lease.held:
                    await self.bot(GetRawUpdates(offset=offset, limit=1, timeout=0))
        while waiting() and time.monotonic() < began + runtime.stop_timeout:
            await asyncio.sleep(0.02)
        runtime.stop_timeout -= time.monotonic() - began
        if waiting():
            logger.warning("%d updates wait in the inbox, for the next start under Keel", waiting())

    def _first_unsafe(self, ids: Iterable[int]) -> int | None:
        """While a handler holds SQLite's lock, an update can be finished before it is stored."""
        inbox = self._inbox
        return min((i for i in ids if i in inbox.unstored and i not in inbox.unsaved), default=None)

    async def _has_the_lease(self) -> bool:
        """It cannot be renewed while a handler holds SQLite's lock, but nor can it be taken."""
        lease = self._lanes.lease
        return lease.held if self._permits.is_blocked else await lease.is_still_ours()
