"""The webhook. Telegram sends a chat's next update only after a 200, and again after any other.

So 200 means that the update is finished, or that it is stored and its chat may go on beside it.
If this process then dies, any replica takes the update up from the inbox.
"""

import asyncio
import hmac
import json
import re
import time
from contextlib import suppress
from functools import partial
from typing import Any

from aiogram.exceptions import TelegramAPIError, TelegramBadRequest
from aiogram.methods import SetWebhook, TelegramMethod
from aiohttp import web
from yarl import URL

from .._errors import SetupError
from .._project import get_logger
from .._settings.model import Settings
from .._storage.database import DatabaseAway
from .._storage.tasks import in_background
from .api import payloads
from .api.requests import encode
from .deliveries import Deliveries
from .lanes import MAX_RUNNING, Lanes
from .order import Entry
from .runtime import Runtime
from .tracker import State

logger = get_logger("transport.webhook")

MAX_BODY = 1024 * 1024
TOKEN_CHECK_SECONDS = 20
_CONNECTIONS = 100  # the most that Telegram opens
_CROWD = 20  # requests that wait for their updates with the usual patience
_PATIENCE_IN_A_CROWD = 0.5  # seconds, for each further one
_LOOK_EVERY = 1  # seconds between looks for what a dead replica has left
_IGNORED_IN_A_RESPONSE = ("get", "setWebhook", "deleteWebhook", "close", "logOut")
_RETRY_AFTER = {"Retry-After": "2"}


class Webhook:
    mode = "webhook"
    deliveries: Deliveries | None = None

    def __init__(self, runtime: Runtime, lanes: Lanes, settings: Settings) -> None:
        self._runtime, self._lanes, self.bot = runtime, lanes, runtime.bot
        self.url, self.secret = str(settings.webhook_url), settings.secret_token
        self.path = URL(self.url).path.rstrip("/")
        self.open = False
        self._inbox, self._replies = self._runtime.inbox, settings.webhook_reply
        self._patient = 0
        self._foreign_url: str | None = None

    def problem(self) -> None:
        """A failed delivery is none of this process's, and a restart would not cure it."""

    def is_serving(self) -> bool:
        return self.open

    async def is_caught_up(self) -> bool:
        return not self.deliveries or await self.deliveries.is_caught_up(self.bot)

    async def register(self, drop_pending: bool) -> None:
        if await self._runtime.outlast(self._lanes.lease.rival) == "polling":
            logger.info("A process that shares this database is polling, so this one stands by")
            return
        await self._runtime.outlast(self._lanes.enter_left_over)
        self._lanes.expect_more_items(self._runtime.timings.album_restart)
        self.open = True
        call = SetWebhook(
            url=self.url,
            secret_token=self.secret,
            max_connections=_CONNECTIONS,
            allowed_updates=self._runtime.update_types(),
            drop_pending_updates=drop_pending,
        )
        try:
            await self._runtime.outlast(lambda: self.bot(call))
        except TelegramBadRequest as error:
            raise SetupError(
                f"WEBHOOK_URL was rejected ({error.message}). Use one that Telegram can reach."
            ) from None

    async def run(self) -> None:
        checked_at = time.monotonic()
        while not self._runtime.revoked.is_set():
            check_every = self._runtime.timings.token_check_seconds or TOKEN_CHECK_SECONDS
            with suppress(TimeoutError):
                pause = min(_LOOK_EVERY if self.open else 0.2, check_every)
                await asyncio.wait_for(self._runtime.revoked.wait(), pause)
            with suppress(DatabaseAway, TelegramAPIError):
                is_wanted = not self.open or await self._inbox.has_orphans()
                if is_wanted and await self._lanes.lease.rival() != "polling":
                    await self._take_over()
                if time.monotonic() - checked_at >= check_every:
                    checked_at = time.monotonic()
                    await self._check_registration()

    async def _take_over(self) -> None:
        if self.open:
            await self._lanes.enter_left_over()
        else:
            logger.info("Polling has stopped, so the webhook takes over")
            await self.register(drop_pending=False)

    async def _check_registration(self) -> None:
        """A revoked token or a removed webhook just ends the deliveries, so ask now and then."""
        if not (await self._runtime.telegram_answers() and self.open):
            return
        info = await self.bot.get_webhook_info()
        if (url := info.url) == self.url:
            self._foreign_url = None
            if self.deliveries:
                await self.deliveries.look_at(info)
        elif await self._lanes.lease.rival() == "polling":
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
        if self.deliveries:
            self.deliveries.on_request()
        if payloads.id_of(raw) is None:
            logger.warning("Skipped an update with no usable update_id")
            self._runtime.metrics.count_update("skipped")
            self._runtime.metrics.count_drop("unreadable")
            return web.json_response({})
        return await self.respond(raw)

    async def respond(self, raw: dict[str, Any]) -> web.Response:
        if self._runtime.collectors and self.open:  # it must not overtake one on another replica
            await self._lanes.enter_albums_of(payloads.lane_of(raw))
        crowded, reply = self._patient >= _CROWD, dict[str, Any]()
        patience = _PATIENCE_IN_A_CROWD if crowded else self._runtime.timings.webhook_patience
        if entry := self._lanes.entries.get(raw["update_id"]):
            patience = 0 if crowded else patience
        elif not self.open or self._runtime.stopping or len(self._lanes.active) >= MAX_RUNNING:
            raise web.HTTPServiceUnavailable(text="starting, stopping or full")
        else:
            entry = self._lanes.enter_posted(raw)
        if self._replies and not entry.take_answer:
            entry.take_answer = partial(self._put_in, reply)
        self._patient += not crowded
        try:
            is_safe = await self._until_safe(entry, time.monotonic() + patience)
        finally:
            self._patient -= not crowded
            entry.take_answer = None
        if not (is_safe or reply):
            raise web.HTTPServiceUnavailable(text="not finished", headers=_RETRY_AFTER)
        return web.json_response(reply)

    async def _until_safe(self, entry: Entry, deadline: float) -> bool:
        """Wait until Telegram may forget the update."""
        entry.finished = entry.finished or asyncio.get_running_loop().create_future()
        while not entry.finished.done():
            if self._has_stepped_aside(entry):
                return True
            if time.monotonic() >= deadline or (self._runtime.stopping and not entry.run):
                return False
            await asyncio.wait([entry.finished], timeout=0.002 if entry.album_id else 0.05)
        return entry.finished.result()

    def _has_stepped_aside(self, entry: Entry) -> bool:
        """It is stored, and would let the next update of its kind go ahead."""
        run = entry.run
        if not (run or entry.is_accepted) and entry.payload:
            lane = self._lanes.lanes[entry.chat]
            entry.is_accepted = not entry.is_query and lane.keeps_telegram_waiting()
            if entry.is_accepted:
                self._inbox.accept(entry.update_id, entry.payload)
                in_background(self._inbox.save())
        if entry.is_accepted:
            return self._inbox.is_stored(entry.update_id)
        if not (run and run.tracker.state > State.WAITING and self._inbox.is_stored(run.update_id)):
            return False
        if entry.holds_up(entry) and not self._lanes.lanes[entry.chat].lets_others_past(entry):
            return False
        # The next update may go to another replica, which must see this one's FSM changes.
        return not run.share_fsm(not (self._inbox.database.permits.exclusive or entry.album))

    def _put_in(self, reply: dict[str, Any], answer: TelegramMethod[Any]) -> bool:
        params, files = encode(answer, self.bot)
        if not (files or answer.__api_method__.startswith(_IGNORED_IN_A_RESPONSE)):
            reply.update(params, method=answer.__api_method__)
        return bool(reply)

    async def read(self, request: web.Request) -> dict[str, Any]:
        if request.path.rstrip("/") != self.path:
            raise web.HTTPNotFound
        if request.method != "POST":
            raise web.HTTPMethodNotAllowed(request.method, ["POST"])
        secret = request.headers.get("X-Telegram-Bot-Api-Secret-Token", "")
        if not (secret.isascii() and hmac.compare_digest(secret, self.secret)):
            raise web.HTTPUnauthorized
        try:
            body = await _read_to_the_limit(request)
            raw = payloads.loads(body.decode(errors="replace"))
        except (ValueError, ConnectionError, web.RequestPayloadError):
            raw = None
        if not isinstance(raw, dict):
            raise web.HTTPBadRequest(text="expected one update, as a JSON object")
        if payloads.id_of(raw) is None and (excess := payloads.excess_of(raw)):
            raise web.HTTPBadRequest(text=excess)
        return raw


async def _read_to_the_limit(request: web.Request) -> bytes:
    """Of a larger update, only the id. Telegram would send it again for a day after a refusal."""
    body, size = b"", request.content_length or 0
    with suppress(TimeoutError):
        async with asyncio.timeout(1 if size > MAX_BODY else None):
            while len(body) <= MAX_BODY and (chunk := await request.content.readany()):
                body += chunk
    if max(size, len(body)) <= MAX_BODY:
        return body
    if found := re.search(rb'"update_id"\s*:\s*(\d{1,18})\s*[,}]', body):
        start = body[:2000].decode(errors="replace")
        return json.dumps({"update_id": int(found[1]), payloads.TOO_LARGE: start}).encode()
    raise web.HTTPRequestEntityTooLarge(MAX_BODY, size)
