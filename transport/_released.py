"""Names of release 1.0 that the bot no longer calls. They forward to today's."""

import asyncio
from typing import Any

from aiogram import Dispatcher
from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.exceptions import TelegramAPIError
from aiogram.types import ErrorEvent

from transport import payloads


class Unfinished(Exception):
    """Nothing raises it now: an update that must wait does so in place."""

    def __init__(self, delay: float) -> None:
        self.delay = delay


async def pass_on(event: ErrorEvent) -> None:
    raise event.exception


def _keep_refusals_quiet(dp: Dispatcher) -> None:
    """That release's handlers/errors.py never saw Telegram's errors, and would apologise."""

    async def skip_apology(handler: Any, event: Any, data: dict[str, Any]) -> Any:
        callback = data["handler"].callback
        name = f"{getattr(callback, '__module__', '')}.{getattr(callback, '__name__', '')}"
        if name == "handlers.errors.apologise" and isinstance(event.exception, TelegramAPIError):
            raise SkipHandler
        return await handler(event, data)

    dp.errors.middleware(skip_apology)


class _ReleasedProcessor:
    """A returned answer is now always sent as a call, so none is left for the HTTP response."""

    def start(self: Any, raw: dict[str, Any], in_response: bool = False) -> asyncio.Task[Any]:
        task: asyncio.Task[Any] = self.spawn(self.run(raw, in_response))
        return task

    async def run(self: Any, raw: dict[str, Any], in_response: bool) -> None:
        await self.handle(raw, take=False)

    async def feed(self: Any, raw: dict[str, Any], in_response: bool) -> None:
        answer = await self.dp.feed_update(self.bot, payloads.parse(raw, self.bot))
        if hasattr(answer, "__api_method__"):
            await self.bot(answer)

    async def judge(self: Any, update_id: int, error: BaseException) -> str:
        from transport.processor import FIRST_DELAY, _outcome_of

        if (outcome := _outcome_of(error)) == "given_up":
            raise Unfinished(getattr(error, "retry_after", FIRST_DELAY))
        return outcome


class _ReleasedLanes:
    def add(self: Any, payload: str, raw: dict[str, Any]) -> None:
        self._enqueue(payload, raw, False)

    def queue(self: Any, lane: str) -> None:
        self._ready.append(lane)
        self.fill_slots()
