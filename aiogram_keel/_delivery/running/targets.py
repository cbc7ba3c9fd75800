"""A runner knows the delivery rules, and its target knows whose code to call."""

import json
import zlib
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

from aiogram import Bot, Dispatcher
from aiogram.dispatcher.event.bases import UNHANDLED
from aiogram.dispatcher.middlewares.user_context import UserContextMiddleware
from aiogram.methods import TelegramMethod
from aiogram.types import ErrorEvent, Update

from ..._metrics import Metrics
from ..._storage.database import DatabaseAway
from ..._storage.failures import fsm_objection
from ..._storage.fsm.changes import ExpiringStorage
from ..._storage.fsm.stops import stops
from ..._storage.queues.kept import NO_HANDLER, Retry
from ..._storage.tasks import in_background
from ..._texts import Translator, translators
from ..api import payloads
from ..api.facts import Facts, facts_of, request_of, upgrade_in
from .run import ANSWERS, Run


class Target:
    facts = Facts("job")

    def __init__(self, payload: str) -> None:
        self.payload, self.raw = payload, payloads.loads(payload)
        self.retry = Retry(*self.raw.pop("retry")) if is_retry(self.raw) else None
        if self.retry:
            self.raw["update_id"] = self.retry.update_id

    @cached_property
    def token(self) -> str:
        """Telegram can use an id again, after a quiet week."""
        own = f"{self.raw['update_id']}:{zlib.crc32(self.payload.encode())}"
        return self.retry.token if self.retry else own

    def name(self, run: Run) -> str:
        """Of the handler or the job, for a record of its failure."""
        raise NotImplementedError

    def prepare(self, run: Run) -> None:
        """Raise Unreadable if there is nothing to call."""

    async def call(self, run: Run) -> Any:
        raise NotImplementedError

    async def report(self, run: Run, error: Exception) -> Any:
        """Tell an owner's code of a final error. Return UNHANDLED if none of it took the error."""

    async def dialog(self, run: Run) -> dict[str, Any] | None:
        """The FSM state and data that it found."""

    async def fsm_objection(self, dialog: dict[str, Any]) -> str | None:
        """Why a retry would not meet that dialog as it was."""

    async def job_key(self, run: Run) -> str | None:
        """As it is now: the job may have been cancelled or replaced since it began."""

    async def is_expected(self, run: Run, error: Exception) -> bool:
        """Whether the owner's code would say so, if this error were raised."""
        return bool(run.flags.get("expected"))

    def refusal(self, run: Run) -> TelegramMethod[Any] | None:
        """For a payer who would otherwise be left waiting, after a failure."""

    @cached_property
    def request(self) -> str | None:
        return request_of(self.raw, self.facts) if self.facts.type != "job" else None

    def count(self, outcome: str) -> None:
        raise NotImplementedError


def is_retry(raw: dict[str, Any]) -> bool:
    return "retry" in raw and raw["update_id"] < 0


class UpdateTarget(Target):
    update: Update | None = None

    def __init__(self, dp: Dispatcher, bot: Bot, metrics: Metrics, payload: str) -> None:
        super().__init__(payload)
        self.dp, self.bot, self.metrics, self.facts = dp, bot, metrics, facts_of(self.raw)

    def name(self, run: Run) -> str:
        name = run.handler or (run.tracker.mark or run.tracker.begun).removeprefix("The handler ")
        return name or (NO_HANDLER if self.update else "an unreadable update")

    def prepare(self, run: Run) -> None:
        try:
            self.update = payloads.parse(self.raw, self.bot, self.payload)
        finally:
            run.describe(f"Update {self.raw['update_id']}", self.update)

    async def call(self, run: Run) -> Any:
        assert self.update
        if (ids := upgrade_in(self.raw)) and isinstance(self.dp.storage, ExpiringStorage):
            await self.dp.storage.follow_upgrade(self.bot.id, *ids)
        if (press := self.update.stopped_message_generation) and (streams := stops.get()):
            await streams.on_press(press)
        more = {"is_retry": True} if self.retry else {}
        answer = await self.dp.feed_update(self.bot, self.update, bots=(self.bot,), **more)
        if answer is UNHANDLED:
            self.metrics.count_drop("no_handler")
        return answer

    async def report(self, run: Run, error: Exception) -> Any:
        assert self.update
        data = {"dispatcher": self.dp} | self.dp.workflow_data
        data |= {"bots": (self.bot,), "bot": self.bot}
        if not run.data:  # it ran in another process, so the outer middlewares must add `tr` anew
            with run.among_middlewares():
                await self.dp.update.wrap_outer_middleware(do_nothing, self.update, data)
        data |= run.data | {"is_answered": run.has_answered}
        event = ErrorEvent(update=self.update, exception=error)
        return await self.dp.propagate_event("error", event, is_final=True, **data)

    async def dialog(self, run: Run) -> dict[str, Any] | None:
        if not self.update:
            return None
        at = UserContextMiddleware.resolve_event_context(self.update)
        place = at.chat_id, at.user_id, at.thread_id, at.business_connection_id
        if not (context := self.dp.fsm.resolve_context(self.bot, *place)):
            return None
        if self.update.guest_message and isinstance(context.storage, ExpiringStorage):
            context.key = replace(context.key, destiny=payloads.GUEST)

        async def read_stored() -> dict[str, Any]:
            return {"state": await context.get_state(), "data": await context.get_data()}

        try:  # outside the run, which would see its own changes
            found = await in_background(read_stored(), is_awaited=True)
        except DatabaseAway:
            raise
        except Exception:  # a storage of the owner's own may be what has failed
            return None
        found["state"] = run.data.get("raw_state", found["state"])
        if first := run.fsm_found.get(context.key):
            found["data"] = first.exact or json.loads(first.text or "{}")
        is_ours = isinstance(context.storage, ExpiringStorage)
        return found | {"key": asdict(context.key), "is_ours": is_ours}

    async def fsm_objection(self, dialog: dict[str, Any]) -> str | None:
        return await fsm_objection(self.dp.storage, dialog)

    async def is_expected(self, run: Run, error: Exception) -> bool:
        """Only the filters of the error handlers are asked."""
        assert self.update
        event = ErrorEvent(update=self.update, exception=error)
        for router in self.dp.chain_tail:
            observers = (each.errors for each in router.chain_head)
            if all([(await each.check_root_filters(event, **run.data))[0] for each in observers]):
                for handler in router.errors.handlers:
                    if (await handler.check(event, **run.data | {"handler": handler}))[0]:
                        return bool(handler.flags.get("expected"))
        return False

    def refusal(self, run: Run) -> TelegramMethod[Any] | None:
        query = self.update and (self.update.pre_checkout_query or self.update.shipping_query)
        if not query or not run.accepted.isdisjoint(ANSWERS):
            return None
        tr = given if isinstance(given := run.data.get("tr"), Translator) else translators()["en"]
        return query.answer(ok=False, error_message=tr.unescaped("checkout-failed"))

    def count(self, outcome: str) -> None:
        self.metrics.count_update(outcome)


async def do_nothing(_update: Any, **_data: Any) -> None:
    pass
