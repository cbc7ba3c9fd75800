"""A journey knows the delivery rules, and its errand knows whose code to call."""

from typing import Any, Protocol

from aiogram import Bot, Dispatcher
from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.types import ErrorEvent, Update

from config.metrics import Metrics
from transport import payloads
from transport._run import Run


class Errand(Protocol):
    def prepare(self, run: Run) -> None:
        """Raise Unreadable if there is nothing to call."""

    async def call(self, run: Run) -> Any: ...

    async def report(self, run: Run, error: Exception) -> Any:
        """Tell a fork's code of a final error. Return UNHANDLED if none of it took the error."""

    def count(self, outcome: str) -> None: ...


class UpdateErrand:
    update: Update

    def __init__(self, dp: Dispatcher, bot: Bot, metrics: Metrics, payload: str) -> None:
        self.dp, self.bot, self.metrics, self.payload = dp, bot, metrics, payload

    def prepare(self, run: Run) -> None:
        run.event = self.update = payloads.parse(
            payloads.loads(self.payload), self.bot, self.payload
        )

    async def call(self, run: Run) -> Any:
        answer = await self.dp.feed_update(self.bot, self.update, bots=(self.bot,))
        if answer is UNHANDLED:
            self.metrics.count_drop("no_handler")
        return answer

    async def report(self, run: Run, error: Exception) -> Any:
        data = {
            "dispatcher": self.dp,
            **self.dp.workflow_data,
            "bots": (self.bot,),
            "bot": self.bot,
        }
        if not run.data:  # it ran in another process, so the outer middlewares must add `tr` anew
            run.has_started = False
            await self.dp.update.wrap_outer_middleware(do_nothing, self.update, data)
            run.has_started = True
        data |= run.data | {"is_answered": run.has_answered}
        event = ErrorEvent(update=self.update, exception=error)
        return await self.dp.propagate_event("error", event, is_final=True, **data)

    def count(self, outcome: str) -> None:
        self.metrics.count_update(outcome)


async def do_nothing(_update: Any, **_data: Any) -> None:
    pass
