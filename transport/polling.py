"""Long polling that stores each batch before the next call confirms it.

One process polls at a time. Another one that shares its database stands by.
"""

import asyncio
import logging
import math
import time
from typing import Any

from aiogram.exceptions import TelegramAPIError, TelegramConflictError, TelegramUnauthorizedError
from aiogram.methods import GetUpdates

from config.errors import one_line
from storage.database import DatabaseAway
from transport import payloads
from transport.lanes import Lanes
from transport.processor import Processor
from transport.retries import outlast, pause_after

logger = logging.getLogger(__name__)

POLL_SECONDS = 10
MAX_WAITING = 100_000  # the inbox's limit; Telegram itself keeps as many
UNHEALTHY_AFTER = 15
_STAND_BY_SECONDS = 0.2


class GetRawUpdates(GetUpdates):
    """Leaves the batch unparsed: aiogram would fail all of it for one odd update."""

    __returning__ = list[Any]


class Poller:
    mode = "polling"

    def __init__(self, processor: Processor, lanes: Lanes) -> None:
        self.processor, self.lanes, self.bot = processor, lanes, processor.bot
        self.allowed_updates = processor.dp.resolve_used_update_types()
        self.offset: int | None = None
        self.trouble: str | None = None
        self.troubled_since: float | None = None
        self.conflict_until = 0.0
        self._full_logged_at = -math.inf

    def problem(self) -> str | None:
        if self.lanes.waiting >= MAX_WAITING:
            return f"inbox full: {self.lanes.waiting:,} updates wait, so no more are fetched"
        lasting = self.troubled_since and time.monotonic() - self.troubled_since >= UNHEALTHY_AFTER
        return self.trouble if lasting else None

    async def register(self, drop_pending: bool) -> None:
        if not await outlast(lambda: self.lanes.take_over("polling")):
            logger.info("Another process has the inbox, so this one stands by")
            return
        await self._remove_webhook(drop_pending)

    async def _remove_webhook(self, drop_pending: bool) -> None:
        left_over = (await self.bot.get_webhook_info()).url
        if left_over or drop_pending:
            await self.bot.delete_webhook(drop_pending_updates=drop_pending)
        if left_over:
            logger.warning("Removed the webhook that was set for this token, in order to poll")

    async def _stand_by(self) -> None:
        self.offset = self.troubled_since = None
        while not await outlast(lambda: self.lanes.take_over("polling")):
            await asyncio.sleep(_STAND_BY_SECONDS)
        logger.info("Took over polling")
        await self._remove_webhook(drop_pending=False)

    async def run(self) -> None:
        failures = 0
        while not self.processor.revoked.is_set():
            if self.lanes.waiting >= MAX_WAITING:
                if time.monotonic() - self._full_logged_at > 60:
                    self._full_logged_at = time.monotonic()
                    logger.error("Polling is paused; %s", self.problem())
                    await self.processor.telegram_answers()
                await asyncio.sleep(0.05)
                continue
            # A short poll shows a recovery at once, but only a long one meets a rival poller.
            in_conflict = time.monotonic() < self.conflict_until
            try:
                if not self.lanes.lease.held:
                    await self._stand_by()
                await self.fetch(1 if failures and not in_conflict else POLL_SECONDS)
            except TelegramUnauthorizedError:
                self.processor.revoked.set()
            except (TelegramAPIError, DatabaseAway) as error:
                self.note(error)
                await asyncio.sleep(pause_after(error, failures))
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
        if await asyncio.shield(self.lanes.receive(batch)):  # a stop must not cut a commit short
            # Not a high-water mark: after a quiet week, Telegram's ids can start lower.
            self.offset = max(batch) + 1 if batch else None
