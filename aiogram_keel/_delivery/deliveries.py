"""Notices a webhook that Telegram cannot reach. To the process itself, all looks well."""

import asyncio
import math
import time
from contextlib import suppress

from aiogram import Bot
from aiogram.exceptions import TelegramAPIError
from aiogram.types import WebhookInfo

from .. import _alerts as alerts
from .._logs import create_redactor
from .._project import get_logger
from .._storage.services import Services

logger = get_logger("transport.webhook")

FRESH = 150  # seconds: Telegram's tries are two minutes apart at most
LARGE = 100  # updates: a smaller backlog grows by chance in a busy bot
ALERT_EVERY = 3600


class Deliveries:
    def __init__(self, services: Services) -> None:
        self.services, self.redact = services, create_redactor(services.settings)
        self.started_at = time.time()
        self.heard_at = self.alerted_at = -math.inf
        self.backlog = self.rises = 0
        self.looked_at = 0.0
        self.is_deaf = self.was_empty = False

    def on_request(self) -> None:
        self.heard_at = time.time()

    async def is_caught_up(self, bot: Bot) -> bool:
        """After a start, Telegram brings what has waited only at its next try."""
        if not (self.was_empty or time.time() > self.started_at + FRESH):
            with suppress(TelegramAPIError, TimeoutError):
                info = await asyncio.wait_for(bot.get_webhook_info(), 2)
                self.was_empty = not info.pending_update_count
            return self.was_empty
        return not self.is_deaf

    def has_fresh_error(self, info: WebhookInfo) -> bool:
        """A replica itself answers 503 while a handler waits, and a deploy's errors are old."""
        since, at = time.time() - FRESH, info.last_error_date
        is_our_own = "503" in (info.last_error_message or "") and self.heard_at > since
        return bool(at and at.timestamp() > max(since, self.started_at) and not is_our_own)

    async def look_at(self, info: WebhookInfo) -> None:
        metrics, waiting, at = (
            self.services.metrics,
            info.pending_update_count,
            info.last_error_date,
        )
        metrics.webhook_pending.set(waiting)
        metrics.webhook_error_at.set(at.timestamp() if at else 0)
        is_stuck = self.heard_at < self.looked_at or waiting > LARGE
        is_up = is_stuck and waiting >= max(self.backlog, 1)
        self.rises = self.rises + (waiting > self.backlog) if is_up else 0
        self.backlog, self.looked_at = waiting, time.time()
        has_error = self.has_fresh_error(info)
        was_deaf, self.is_deaf = self.is_deaf, bool(waiting and has_error) or self.rises > 2
        words = self.redact(info.last_error_message or "")[:300] if has_error else "-"
        if self.is_deaf and not was_deaf:
            cure = "Check the way from WEBHOOK_URL to HOST:PORT, and its certificate."
            text = "Telegram cannot deliver to the webhook. Updates waiting: %d. Its error: %s. %s"
            logger.error(text, waiting, words, cure)
        elif was_deaf and not self.is_deaf:
            logger.info("Telegram delivers to the webhook again")
        is_due = self.is_deaf and time.time() > self.alerted_at + ALERT_EVERY
        if is_due and self.services.failures.kept.alert:
            for admin in self.services.settings.admin_ids:
                facts = {"admin": admin, "count": waiting, "error": words}
                await self.services.jobs.later(0, alerts.tell_of_webhook, None, **facts)
            self.alerted_at = time.time()
