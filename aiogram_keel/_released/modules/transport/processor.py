import asyncio
import json
import logging
from typing import Any

from aiogram import Bot, Dispatcher
from aiogram.methods import TelegramMethod
from aiogram.types import ErrorEvent

from aiogram_keel._timings import USUAL
from aiogram_keel._errors import HandlerTimeout, Interrupted
from aiogram_keel._metrics import Metrics
from aiogram_keel._storage.queues.inbox import Inbox, InboxRow
from aiogram_keel._released.classes import Forward, unwrapped
from aiogram_keel._delivery.api import payloads
from aiogram_keel._delivery.runtime import Runtime
from aiogram_keel._delivery.failing.outcomes import outcome_of
from aiogram_keel._delivery.failing.reruns import MAX_FAILURES
from aiogram_keel._delivery.runner import Runner
from aiogram_keel._delivery.running import hooks

FIRST_DELAY = USUAL.first_delay
DRAIN = 6  # STOP_TIMEOUT has taken its place
_METHODS = """
    abandon create_run despite_outage drain errand_for=target_for open spawn take tick
    telegram_answers
"""
_ATTRIBUTES = """
    bot context default_flags dp fsm inbox job_errand=job_target metrics quarantine revoked running
    stop_timeout stopping ticked_at time_limit
"""


class Unfinished(Exception):
    """The bot no longer raises it: an update that must wait does so in place."""

    def __init__(self, delay: float) -> None:
        self.delay = delay


class Processor(Forward, to=Runtime, methods=_METHODS, attributes=_ATTRIBUTES):
    def __init__(self, dp: Dispatcher, bot: Bot, inbox: Inbox, metrics: Metrics) -> None:
        super().__init__(dp, bot, inbox, metrics)
        self.inbox = inbox
        hooks.install(dp)

    async def handle(
        self, raw: dict[str, Any], *, take: bool, crashes: int = 0, album: object = None
    ) -> None:
        run = self.create_run(raw["update_id"], payloads.lane_of(raw))
        if (task := asyncio.current_task()) in self.running:
            self.running[task] = run
        standing = await self.take(run, None) if take else InboxRow(crashes=crashes)
        await Runner(unwrapped(self), run, json.dumps(raw)).process(standing)

    def start(self, raw: dict[str, Any], in_response: bool = False) -> asyncio.Task[Any]:
        task: asyncio.Task[Any] = self.spawn(self.run(raw, in_response))
        return task

    async def run(self, raw: dict[str, Any], in_response: bool) -> None:
        await self.handle(raw, take=False)

    async def feed(self, raw: dict[str, Any], in_response: bool) -> None:
        answer = await self.dp.feed_update(self.bot, payloads.parse(raw, self.bot))
        if isinstance(answer, TelegramMethod):
            await self.bot(answer)

    async def judge(self, update_id: int, error: BaseException) -> str:
        if (outcome := outcome_of(error)) == "given_up":
            raise Unfinished(getattr(error, "retry_after", FIRST_DELAY))
        return outcome

    async def check_times(self) -> None:
        self.tick()

    def count(self, outcome: str) -> None:
        self.metrics.count_update(outcome)


async def pass_on(event: ErrorEvent) -> None:
    raise event.exception


def log(update_id: int, level: int, what: str, error: BaseException | None = None) -> None:
    logging.getLogger(__name__).log(level, "Update %s %s", update_id, what, exc_info=error)
