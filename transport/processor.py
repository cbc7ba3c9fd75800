"""Runs one update, for polling and the webhook alike, and decides whether it is finished."""

import asyncio
import json
import logging
from contextlib import suppress
from contextvars import Context
from typing import Any

from aiogram import Bot, Dispatcher
from aiogram.exceptions import TelegramAPIError, TelegramRetryAfter, TelegramUnauthorizedError
from aiogram.filters import ExceptionTypeFilter
from aiogram.methods import TelegramMethod
from aiogram.types import ErrorEvent
from structlog.contextvars import bind_contextvars

from config.errors import one_line
from config.metrics import Metrics
from storage.database import DatabaseAway, LostRace
from storage.inbox import Inbox
from transport import payloads
from transport.retries import is_passing

logger = logging.getLogger(__name__)

DEADLINE = 55  # seconds for one run: Telegram waits 60 for a webhook
MAX_FAILURES = 6
FIRST_DELAY = 1  # seconds before the second run; it doubles
DRAIN = 6  # seconds that running updates get at a stop

Fields = dict[str, Any]


class Unfinished(Exception):
    def __init__(self, delay: float) -> None:
        self.delay = delay


async def pass_on(event: ErrorEvent) -> None:
    raise event.exception


class Processor:
    def __init__(self, dp: Dispatcher, bot: Bot, inbox: Inbox, metrics: Metrics) -> None:
        self.dp, self.bot, self.inbox, self.metrics = dp, bot, inbox, metrics
        self.revoked = asyncio.Event()
        self.running: set[asyncio.Task[Any]] = set()
        self.stopping = False
        # The dispatcher's own handlers come before any router's, so these get no apology.
        dp.errors.register(pass_on, ExceptionTypeFilter(TelegramAPIError, DatabaseAway, LostRace))

    def start(self, raw: Fields, in_response: bool = False) -> asyncio.Task[Any]:
        """The task raises Unfinished, or gives the method that is left for the HTTP response."""
        task = asyncio.create_task(self.run(raw, in_response), context=Context())
        self.running.add(task)
        task.add_done_callback(self.running.discard)
        return task

    async def drain(self) -> None:
        """Let what is running finish. What does not is still in the inbox, or with Telegram."""
        self.stopping = True
        if self.running and (late := (await asyncio.wait(self.running, timeout=DRAIN))[1]):
            logger.warning("Left for the next start: %d running updates", len(late))
            for task in late:
                task.cancel()
            await asyncio.wait(late, timeout=0.5)

    async def run(self, raw: Fields, in_response: bool) -> Fields | None:
        update_id, answer, outcome = raw["update_id"], None, "done"
        try:
            async with asyncio.timeout(DEADLINE):
                answer = await self.feed(raw, in_response)
        except payloads.Unreadable as error:
            outcome = "skipped"
            log(update_id, logging.WARNING, f"skipped: {error}")
        except (Exception, asyncio.CancelledError) as error:
            if isinstance(error, asyncio.CancelledError) and self.stopping:
                raise
            outcome = await self.judge(update_id, error)
        self.inbox.finish(update_id)
        self.count(outcome)
        return answer

    async def feed(self, raw: Fields, in_response: bool) -> Fields | None:
        if self.inbox.database.write_failed_at and not in_response:
            # Try a write first, or /dice would throw again and again with nowhere to store it.
            await self.inbox.record_failure(raw["update_id"], counts=False)
        update = payloads.parse(raw, self.bot)
        try:
            answer = await self.dp.feed_update(self.bot, update)
        except LostRace:
            answer = await self.dp.feed_update(self.bot, update)
        if not isinstance(answer, TelegramMethod):
            return None
        if in_response:
            files: Fields = {}
            text = self.bot.session.prepare_value(
                answer.model_dump(warnings=False), self.bot, files
            )
            if not files:
                return {**json.loads(text), "method": answer.__api_method__}
        await self.bot(answer)
        return None

    async def judge(self, update_id: int, error: BaseException) -> str:
        """Return how a failed update ends, or raise Unfinished."""
        if not (is_passing(error) or isinstance(error, TimeoutError | TelegramUnauthorizedError)):
            if isinstance(error, TelegramAPIError):
                log(update_id, logging.WARNING, f"got a refusal: {one_line(error)}")
                return "refused"
            log(update_id, logging.ERROR, "failed, with no error handler to take it", error)
            return "failed"
        # An outage that hits every update is not held against this one.
        database_out = isinstance(error, DatabaseAway) and not error.timed_out
        counts = not database_out and await self.telegram_answers()
        failures = 0
        with suppress(Exception):  # whatever is wrong with the database, the update must stay
            failures = await self.inbox.record_failure(update_id, counts)
        if failures >= MAX_FAILURES:
            log(update_id, logging.ERROR, f"given up after {failures} runs: {one_line(error)}")
            return "given_up"
        delay = FIRST_DELAY * (2 ** (failures - 1) if counts and failures else 4)
        if isinstance(error, TelegramRetryAfter):
            delay = error.retry_after
        log(update_id, logging.WARNING, f"will run again in {delay:g} s: {one_line(error)}")
        raise Unfinished(delay)

    async def telegram_answers(self) -> bool:
        try:
            await self.bot.get_me(request_timeout=2)
        except TelegramAPIError as error:
            if isinstance(error, TelegramUnauthorizedError):
                self.revoked.set()
            return False
        return True

    def count(self, outcome: str) -> None:
        with suppress(Exception):  # a lost count must not cost the user a reply
            self.metrics.updates.labels(outcome).inc()


def log(update_id: int, level: int, what: str, error: BaseException | None = None) -> None:
    bind_contextvars(update_id=update_id)  # it may not have reached the middleware that does this
    logger.log(level, "Update %s %s", update_id, what, exc_info=error)
