"""The webhook. It answers 200 only when the update is done, so Telegram itself is the queue."""

import asyncio
import hmac
import logging
import math
from typing import Any

from aiogram.exceptions import TelegramBadRequest
from aiogram.methods import SetWebhook
from aiohttp import web
from yarl import URL

from config.errors import SetupError
from config.settings import Settings
from storage.database import DatabaseAway
from transport import payloads
from transport.lanes import Lanes
from transport.processor import Processor, Unfinished
from transport.retries import outlast

logger = logging.getLogger(__name__)

MAX_BODY = 1024 * 1024
TOKEN_CHECK_SECONDS = 20


class Webhook:
    mode = "webhook"

    def __init__(self, processor: Processor, lanes: Lanes, settings: Settings) -> None:
        self.processor, self.lanes, self.bot = processor, lanes, processor.bot
        self.url, self.secret = str(settings.webhook_url), settings.secret_token
        self.path = URL(self.url).path.rstrip("/")
        self.open = False

    def problem(self) -> None:
        """Only Telegram knows of failed deliveries: `bot.py check` asks it."""

    async def register(self, drop_pending: bool) -> None:
        while self.lanes.waiting and not self.processor.revoked.is_set():
            await asyncio.sleep(0.05)  # what polling left in the inbox comes first in its chat
        self.open = True
        call = SetWebhook(
            url=self.url,
            secret_token=self.secret,
            allowed_updates=self.processor.dp.resolve_used_update_types(),
            drop_pending_updates=drop_pending,
        )
        try:
            await outlast(lambda: self.bot(call))
        except TelegramBadRequest as error:
            raise SetupError(
                f"WEBHOOK_URL was rejected ({error.message}). Use one that Telegram can reach."
            ) from None

    async def run(self) -> None:
        """A revoked token just ends the deliveries, so ask about it now and then."""
        while not self.processor.revoked.is_set():
            try:
                await asyncio.wait_for(self.processor.revoked.wait(), TOKEN_CHECK_SECONDS)
            except TimeoutError:
                await self.processor.telegram_answers()

    async def handle(self, request: web.Request) -> web.Response:
        raw = await self.read(request)
        update_id = payloads.id_of(raw)
        if update_id is None:
            logger.warning("Skipped an update with no usable update_id")
            self.processor.count("skipped")
            return web.json_response({})
        try:
            if not self.open or self.processor.stopping:
                raise web.HTTPServiceUnavailable(text="starting or stopping")
            if not await self.processor.inbox.claim(update_id):
                self.processor.count("duplicate")
                return web.json_response({})
        except DatabaseAway as error:
            logger.warning("Update %s is left with Telegram; %s", update_id, error)
            raise web.HTTPServiceUnavailable(text="database away") from None
        return await self.respond(raw)

    async def respond(self, raw: dict[str, Any]) -> web.Response:
        if self.processor.stopping:  # it began while the claim was being stored
            raise web.HTTPServiceUnavailable(text="stopping")
        task = self.processor.start(raw, in_response=True)
        await asyncio.wait([task])
        if task.cancelled():
            raise web.HTTPServiceUnavailable(text="stopping")
        try:
            return web.json_response(task.result() or {})
        except Unfinished as unfinished:
            self.processor.inbox.held.discard(raw["update_id"])
            retry_after = {"Retry-After": str(math.ceil(unfinished.delay))}
            raise web.HTTPServiceUnavailable(headers=retry_after) from None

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
            raw = payloads.DECODER.decode((await request.read()).decode())
        except (ValueError, RecursionError, ConnectionError, web.RequestPayloadError):
            raw = None
        if not isinstance(raw, dict) or payloads.is_too_deep(raw):
            raise web.HTTPBadRequest(text="expected one update, as a JSON object")
        return raw
