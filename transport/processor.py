"""Released names. The bot itself uses transport/_engine.py and _journey.py."""

import asyncio
import json
import logging
from typing import Any

from aiogram import Bot, Dispatcher
from aiogram.methods import TelegramMethod
from aiogram.types import ErrorEvent

from config.errors import HandlerTimeout, Interrupted
from config.metrics import Metrics
from storage._inbox import Inbox, Standing
from transport import _hooks, payloads
from transport._engine import FIRST_DELAY, Engine
from transport._journey import MAX_FAILURES, Journey, outcome_of

__all__ = ["MAX_FAILURES", "HandlerTimeout", "Interrupted", "Processor", "Unfinished"]

DRAIN = 6  # STOP_TIMEOUT has taken its place


class Unfinished(Exception):
    """The bot no longer raises it: an update that must wait does so in place."""

    def __init__(self, delay: float) -> None:
        self.delay = delay


class Processor(Engine):
    def __init__(self, dp: Dispatcher, bot: Bot, inbox: Inbox, metrics: Metrics) -> None:
        super().__init__(dp, bot, inbox, metrics)
        _hooks.install(dp)

    async def handle(
        self, raw: dict[str, Any], *, take: bool, crashes: int = 0, album: object = None
    ) -> None:
        run = self.create_run(raw["update_id"], payloads.lane_of(raw))
        run.task = asyncio.current_task()
        if run.task in self.running:
            self.running[run.task] = run
        standing = await self.take(run, None) if take else Standing(crashes=crashes)
        await Journey(self, run, json.dumps(raw)).make(standing)

    def start(self, raw: dict[str, Any], in_response: bool = False) -> asyncio.Task[Any]:
        return self.spawn(self.run(raw, in_response))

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
