"""The webhook. It answers 200 only when the update is done, so Telegram itself is the queue."""

import asyncio
import hmac
import logging
import time
from contextlib import suppress
from typing import Any

from aiogram.exceptions import TelegramAPIError, TelegramBadRequest
from aiogram.methods import SetWebhook
from aiohttp import web
from yarl import URL

from config.errors import SetupError
from config.settings import Settings
from storage.database import DatabaseAway
from transport import payloads
from transport.lanes import _MAX_RUNNING, Lanes
from transport.payloads import _excess
from transport.processor import Processor
from transport.retries import outlast

logger = logging.getLogger(__name__)

MAX_BODY = 1024 * 1024
TOKEN_CHECK_SECONDS = 20
_CONNECTIONS = 100  # the most that Telegram opens
# Seconds that a request waits for its update. The run goes on after that, and Telegram asks again.
_PATIENCE, _PATIENCE_IN_A_CROWD = 10, 0.5
_CROWD = 20  # patient requests
_RETRY_AFTER = {"Retry-After": "2"}


class Webhook:
    mode = "webhook"

    def __init__(self, processor: Processor, lanes: Lanes, settings: Settings) -> None:
        self.processor, self.lanes, self.bot = processor, lanes, processor.bot
        self.url, self.secret = str(settings.webhook_url), settings.secret_token
        self.path = URL(self.url).path.rstrip("/")
        self.open = False
        self._inbox = processor.inbox
        self._runs: dict[int, asyncio.Task[None]] = {}
        self._patient = 0
        self._left_over: dict[str, int] = {}  # the last update that polling left, for each chat
        self._foreign_url: str | None = None

    def problem(self) -> None:
        """Only Telegram knows of failed deliveries: `bot.py check` asks it."""

    async def register(self, drop_pending: bool) -> None:
        if await outlast(self.lanes.lease.rival) == "polling":
            logger.info("A process that shares this database is polling, so this one stands by")
            return
        self._left_over = await outlast(self._read_left_over)
        await outlast(self._serve_left_over)
        self.open = True
        call = SetWebhook(
            url=self.url,
            secret_token=self.secret,
            max_connections=_CONNECTIONS,
            allowed_updates=self.processor.dp.resolve_used_update_types(),
            drop_pending_updates=drop_pending,
        )
        try:
            await self.bot(call)
        except TelegramBadRequest as error:
            raise SetupError(
                f"WEBHOOK_URL was rejected ({error.message}). Use one that Telegram can reach."
            ) from None

    async def _read_left_over(self) -> dict[str, int]:
        waiting = self._inbox.left_over()
        return {payloads.lane_of(payloads.loads(text)): id_ async for id_, text, _ in waiting}

    async def _serve_left_over(self) -> None:
        """One replica runs what polling left in the inbox, and then gives the lease back."""
        if self.lanes.lease.held and not self.lanes.waiting:
            await self._inbox.save_finished()
            await self.lanes.lease.release()
            self._left_over = {}
        elif self._left_over and not self.lanes.lease.held:
            await self.lanes.take_over("webhook")

    async def run(self) -> None:
        checked_at = time.monotonic()
        while not self.processor.revoked.is_set():
            with suppress(TimeoutError):
                pause = TOKEN_CHECK_SECONDS if self.open and not self._left_over else 0.2
                await asyncio.wait_for(self.processor.revoked.wait(), pause)
            with suppress(DatabaseAway, TelegramAPIError):
                if self.open:
                    await self._serve_left_over()
                elif await self.lanes.lease.rival() != "polling":
                    logger.info("Polling has stopped, so the webhook takes over")
                    await self.register(drop_pending=False)
                if time.monotonic() - checked_at >= TOKEN_CHECK_SECONDS:
                    checked_at = time.monotonic()
                    await self._check_registration()

    async def _check_registration(self) -> None:
        """A revoked token or a removed webhook just ends the deliveries, so ask now and then."""
        if not (await self.processor.telegram_answers() and self.open):
            return
        url = (await self.bot.get_webhook_info()).url
        if url == self.url:
            self._foreign_url = None
        elif await self.lanes.lease.rival() == "polling":
            logger.info("A process that shares this database is polling, so this one stands by")
            self.open = False
        elif url and url != self._foreign_url:  # perhaps this bot's next release, starting up
            logger.warning("The webhook was set to another URL. If it stays so, it is set back")
            self._foreign_url = url
        else:
            logger.warning("The webhook was removed or replaced, so it is registered again")
            await self.register(drop_pending=False)

    async def handle(self, request: web.Request) -> web.Response:
        raw = await self.read(request)
        if payloads.id_of(raw) is None:
            logger.warning("Skipped an update with no usable update_id")
            self.processor.count("skipped")
            self.processor.metrics.count_drop("unreadable")
            return web.json_response({})
        if self._left_over and await self._is_behind_left_over(payloads.lane_of(raw)):
            raise web.HTTPServiceUnavailable(text="its chat has a backlog", headers=_RETRY_AFTER)
        return await self.respond(raw)

    async def _is_behind_left_over(self, chat: str) -> bool:
        last = self._left_over.get(chat)
        with suppress(DatabaseAway):
            return last is not None and bool(await self._inbox.payload_of(last))
        return True

    async def respond(self, raw: dict[str, Any]) -> web.Response:
        update_id, crowded = raw["update_id"], self._patient >= _CROWD
        patience = _PATIENCE_IN_A_CROWD if crowded else _PATIENCE
        if task := self._runs.get(update_id):
            patience = 0 if crowded else patience
        elif not self.open or self.processor.stopping or len(self._runs) >= _MAX_RUNNING:
            raise web.HTTPServiceUnavailable(text="starting, stopping or full")
        else:
            task = self._runs[update_id] = self.processor.spawn(
                self.processor.albums.handle(raw, take=True, is_stored=False)
            )
            task.add_done_callback(lambda _: self._runs.pop(update_id))
        self._patient += not crowded
        try:
            await asyncio.wait([task], timeout=patience)
        finally:
            self._patient -= not crowded
        if not task.done():
            raise web.HTTPServiceUnavailable(text="still running", headers=_RETRY_AFTER)
        if task.cancelled():
            raise web.HTTPServiceUnavailable(text="stopping")
        if task.exception():
            self._inbox.drop(update_id)
            task.result()
        return web.json_response({})

    async def read(self, request: web.Request) -> dict[str, Any]:
        if request.path.rstrip("/") != self.path:
            raise web.HTTPNotFound
        if request.method != "POST":
            raise web.HTTPMethodNotAllowed(request.method, ["POST"])
        secret = request.headers.get("X-Telegram-Bot-Api-Secret-Token", "")
        if not (secret.isascii() and hmac.compare_digest(secret, self.secret)):
            raise web.HTTPUnauthorized
        if (request.content_length or 0) > MAX_BODY:
            raise web.HTTPRequestEntityTooLarge(MAX_BODY, request.content_length or 0)
        try:
            raw = payloads.loads((await request.read()).decode(errors="replace"))
        except (ValueError, ConnectionError, web.RequestPayloadError):
            raw = None
        if not isinstance(raw, dict):
            raise web.HTTPBadRequest(text="expected one update, as a JSON object")
        if excess := _excess(raw):
            self.processor.metrics.count_drop("unreadable")
            raise web.HTTPBadRequest(text=excess)
        return raw
