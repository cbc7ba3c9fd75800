"""Fits the delivery rules to a dispatcher and a Bot that the owner has made, and takes them off.

Such a bot gets none of a project's policy. Whatever is changed here is put back at the stop.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, AsyncExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from aiogram import Bot, Dispatcher
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.session.middlewares.manager import RequestMiddlewareManager
from aiogram.dispatcher.event.handler import CallableObject
from aiogram.filters import Command
from aiogram.fsm.storage.memory import MemoryStorage
from aiogram.types import Update
from sqlalchemy import MetaData

from .. import _alerts as alerts
from .._storage.attaching import Sessions, attached
from .._storage.database import Transaction
from .._storage.services import Services
from .._storage.work import current_transaction
from .._texts import translators
from .api import payloads
from .calls.session import Session
from .running.hooks import Handler, name_of, put_first
from .running.run import current_run

FLAGS = {"in_order": False, "repeatable": False}
ADMINS_UPDATES = ("message", "callback_query")
STORAGE_METHODS = ("get_state", "set_state", "get_data", "set_data", "close")
IS_FAILED, IS_A_BUTTON = Command("failed", ignore_case=True), alerts.Repair.filter()


@contextmanager
def with_items(target: dict[str, Any], items: Mapping[str, object]) -> Iterator[None]:
    """Set these items for the time of the block. Any other change stays."""
    before = {name: value for name, value in target.items() if name in items}
    target.update(items)
    try:
        yield
    finally:
        for name in items:
            target.pop(name, None)
        target.update(before)


def replaced(target: object, **attributes: object) -> AbstractContextManager[None]:
    """The same for attributes of the instance itself."""
    return with_items(vars(target), attributes)


@dataclass(eq=False)
class Adoption:
    dp: Dispatcher
    bot: Bot
    values: dict[str, str]  # the settings that the owner has given
    sessions: Sessions | None
    metadata: MetaData | None
    options: dict[str, Any] = field(default_factory=dict)  # of the runtime
    closes_session: bool = True
    is_live: bool = False
    admins: frozenset[int] = frozenset()

    def attach(self, stack: AsyncExitStack, services: Services, is_live: bool) -> Bot:
        self.services, self.is_live, self.admins = services, is_live, services.settings.admin_ids
        self.attach_session(stack)
        theirs, ours = self.dp.storage, services.fsm_storage
        if type(theirs) is MemoryStorage or not is_live:
            stack.enter_context(replaced(self.dp.fsm, storage=ours))
            # The owner's code may hold on to it, as for an FSMContext of another user's.
            methods = {name: getattr(ours, name) for name in STORAGE_METHODS}
            stack.enter_context(replaced(theirs, **methods))
        if self.sessions:
            stack.enter_context(attached(self.sessions, services.database))
        if services.settings.alerts and self.admins:
            services.failures.alert_with(alerts.alert_admins)
        first: Any = self.come_first
        put_first(self.dp.update.outer_middleware, first)
        stack.callback(self.dp.update.outer_middleware.unregister, first)
        return self.bot

    def attach_session(self, stack: AsyncExitStack) -> None:
        """A session of another class stays. Either way, ours follow the owner's middlewares."""
        session, middlewares = self.bot.session, RequestMiddlewareManager()
        for middleware in session.middleware:
            middlewares.register(middleware)
        if self.closes_session:
            stack.push_async_callback(session.close)
        if type(stock := session) is AiohttpSession:
            options: dict[str, Any] = {"api": stock.api, "timeout": stock.timeout}
            session = Session(stock.proxy, json_loads=payloads.loads, **options)
            session.stock, session.owner = stock, self.bot
            stack.enter_context(replaced(self.bot, session=session))
        stack.enter_context(replaced(session, middleware=middlewares))

    def offered(self, db: Transaction | None) -> dict[str, Any]:
        """The few names that the owner's code can take from us."""
        services = self.services
        names = {"jobs": services.jobs, "failures": services.failures, "clock": services.clock}
        shared = {"db": db, "session": db.session} if db and "database_url" in self.values else {}
        return {"is_live": self.is_live, **names, **shared}

    def arguments(self, db: Transaction | None = None, is_ours: bool = False) -> dict[str, Any]:
        """For a hook, a job or a route. The owner's names win, except in our own code."""
        if is_ours:
            return vars(self.services) | {"db": db, "tr": translators()["en"]}
        aiograms = {"dispatcher": self.dp, "bots": (self.bot,)}
        return self.offered(db) | aiograms | self.dp.workflow_data | {"bot": self.bot}

    async def come_first(self, handler: Handler, update: Update, data: dict[str, Any]) -> Any:
        """An admin's /failed and our buttons pass no middleware or catch-all of the owner's."""
        db, event = current_transaction(), update.message or update.callback_query
        if (
            event
            and event.from_user
            and event.from_user.id in self.admins
            and (run := current_run())
        ):
            callback, found = await self.find_own_handler(update)
            if found:
                await run.start_handler("handler", name_of(callback), {"repeatable": True})
                return await CallableObject(callback).call(
                    event, **self.arguments(db, True) | found
                )
        for name, value in self.offered(db).items():
            data.setdefault(name, value)
        return await handler(update, data)

    async def find_own_handler(self, update: Update) -> tuple[Any, Any]:
        if press := update.callback_query:
            return alerts.repair, await IS_A_BUTTON(press)
        message = update.message
        is_typed = message and message.chat.type == "private" and not message.forward_origin
        return alerts.list_causes, message and is_typed and await IS_FAILED(message, self.bot)


adoptions: dict[Dispatcher, Adoption] = {}  # those that are to be served as such
