"""How the transport follows an update through a dispatcher that an owner has wired as it likes.

It registers a few middlewares of its own, around all of the owner's.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from inspect import unwrap
from typing import Any

from aiogram import Dispatcher, Router
from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.dispatcher.middlewares.manager import MiddlewareManager
from aiogram.fsm.context import FSMContext
from aiogram.types import Message, TelegramObject
from sqlalchemy import Connection, Engine, event
from sqlalchemy.ext.asyncio import async_session
from sqlalchemy.orm import Session
from sqlalchemy.util import await_only

from ..._project import error_middlewares
from ..._storage.database import DatabaseAway
from ..._storage.fsm.changes import ExpiringStorage
from ..._storage.sql.checkpoint import Checkpoint
from ..api.payloads import GUEST
from .gathering import FLAG
from .run import current_run

Handler = Callable[[Any, dict[str, Any]], Awaitable[Any]]


async def keep_data(handler: Handler, update: TelegramObject, data: dict[str, Any]) -> Any:
    """Error handlers get what the middlewares passed on, as they do in plain aiogram."""
    if (run := current_run()) and run.event is update:
        run.on_data(data)
    return await handler(update, data)


async def keep_guests_apart(handler: Handler, update: Any, data: dict[str, Any]) -> Any:
    """aiogram would give a guest chat the dialog of the bot's own chat with the same id."""
    if (
        update.guest_message
        and isinstance(data.get("fsm_storage"), ExpiringStorage)
        and "state" in data
    ):
        state = FSMContext(data["state"].storage, replace(data["state"].key, destiny=GUEST))
        data.update(state=state, raw_state=await state.get_state())
    return await handler(update, data)


async def hold_back_error(handler: Handler, event: Any, data: dict[str, Any]) -> Any:
    """An error goes to the transport first. It rolls back, and reports only what is final."""
    if (run := current_run()) and run.event is event.update and not data.pop("is_final", False):
        raise event.exception
    return await handler(event, data)


async def on_expected(handler: Handler, event: Any, data: dict[str, Any]) -> Any:
    """The others have had a retry's first failure, and must not apologise or refund again."""
    run, is_expected = current_run(), bool(data["handler"].flags.get("expected"))
    if not (run and run.event is event.update):
        return await handler(event, data)
    if run.is_retry and not is_expected:
        raise SkipHandler
    run.count_as_expected(is_expected)
    try:
        return await handler(event, data)
    except SkipHandler:
        run.count_as_expected(False)
        raise


async def offer_album(handler: Handler, event: TelegramObject, data: dict[str, Any]) -> Any:
    """Comes before a router's inner middlewares, and so sees which handler has been chosen."""
    run = current_run()
    gathered = run.gathered if run and not run.has_started else None
    if not (data["handler"].flags.get(FLAG) and isinstance(event, Message)):
        if run and gathered:
            if gathered.aside and any(is_alone_in(each, event) for each in data.values()):
                gathered.on_split()
            gathered.pass_on(run.update_id)
        return await handler(event, data)
    if not (run and gathered):
        return await handler(event, data | {"album": [event]})
    if not gathered.take(run):
        return run.on_drop("album")
    album = gathered.messages(run.tracker.bot)
    album = [event if each.message_id == event.message_id else each for each in album]
    try:
        return await handler(event, data | {"album": album})
    except SkipHandler:
        gathered.put_back(run)
        raise


async def let_others_past(handler: Handler, event: TelegramObject, data: dict[str, Any]) -> Any:
    """Comes before a router's inner middlewares, as they too can meet a flood wait."""
    run, flags = current_run(), data["handler"].flags
    if not run or run.has_started or not flags.get("unordered"):
        return await handler(event, data)
    run.choose_handler(flags)
    try:
        return await handler(event, data)
    except SkipHandler:
        run.skip_handler()
        raise


def is_alone_in(value: object, event: TelegramObject) -> bool:
    """That is all that an outer middleware can collect of an album that is gathered."""
    return type(value) is list and len(value) == 1 and value[0] is event


class NoteHandler:
    """Comes after a router's inner middlewares, and so sees the moment when a handler starts."""

    def __init__(self) -> None:
        self.not_last_for: set[Router] = set()  # routers below it, with middlewares still to come

    async def __call__(self, handler: Handler, event: TelegramObject, data: dict[str, Any]) -> Any:
        run = current_run()
        if not run or run.has_started or data["event_router"] in self.not_last_for:
            return await handler(event, data)
        if run.is_money:  # or its handler would seem to store what a middleware has changed
            await run.flush()
            for each in [each for each in run.sessions if each.is_active]:
                await each.flush()
        checkpoint = Checkpoint(run.unit)
        await checkpoint.set()  # before it has started, as that flushes a middleware's changes
        await run.start_handler("handler", name_of(data["handler"].callback), data["handler"].flags)
        try:
            return await handler(event, data)
        except SkipHandler:
            run.skip_handler()
            raise
        except (Exception, asyncio.CancelledError) as error:  # a middleware may have a time limit
            run.on_error(error)
            if not (isinstance(error, DatabaseAway) or run.is_abandoned):
                await checkpoint.go_back()  # now, as a middleware may swallow the error
            raise


def name_of(callback: Any) -> str:
    named = callback if hasattr(callback, "__name__") else type(callback)
    return f"{named.__module__}.{named.__name__}"


def names_in(dp: Dispatcher, flag: str = "") -> set[str]:
    """Of all its handlers, or of those that have this flag."""
    observers = (each for router in dp.chain_tail for each in router.observers.values())
    handlers = (handler for each in observers for handler in each.handlers)
    return {name_of(each.callback) for each in handlers if not flag or each.flags.get(flag)}


@event.listens_for(Engine, "commit")
def on_foreign_commit(connection: Connection) -> None:
    """An owner may have another engine. The mark cannot go into that commit, so it goes first."""
    run = current_run()
    if run and all(connection.dialect is not each.dialect for each in run.db.database.sync_engines):
        run.on_commit()
        if run.sees_commits:  # otherwise its handler is trusted, and this may be a middleware's
            run.on_effect()
        if connection.dialect.is_async:  # otherwise it cannot wait here, and the mark follows
            await_only(run.tracker.secure_beside())


@event.listens_for(Session, "after_transaction_create")
def on_session(session: Session, _transaction: object) -> None:
    """A middleware may have a session of the owner's own, with changes that it has not flushed."""
    run = current_run()
    theirs = run and run.is_money and not run.has_started and async_session(session)
    if run and theirs and run.task is asyncio.current_task():
        run.sessions.append(theirs)


def put_first(middlewares: MiddlewareManager, *hooks: Any) -> None:
    """A module-level router may still have the hooks of an earlier dispatcher. They go."""
    before = list(middlewares)
    for middleware in before:
        middlewares.unregister(middleware)
    others = (each for each in before if getattr(each, "__module__", "") != __name__)
    for middleware in (*hooks, *others):
        middlewares.register(middleware)


def insert_after(middlewares: MiddlewareManager, earlier: Any, new: Any) -> None:
    for middleware in list(middlewares):
        middlewares.unregister(middleware)
        for each in (middleware, new) if unwrap(middleware) is earlier else (middleware,):
            middlewares.register(each)


def install(dp: Dispatcher) -> None:
    put_first(dp.update.outer_middleware, keep_data)
    if "guest_message" in dp.resolve_used_update_types():
        insert_after(dp.update.outer_middleware, dp.fsm, keep_guests_apart)
    put_first(dp.errors.outer_middleware, hold_back_error)
    put_first(dp.errors.middleware, on_expected)
    for middleware in error_middlewares:
        dp.errors.middleware(middleware)
    by_flag = {FLAG: offer_album, "unordered": let_others_past}
    first = [hook for flag, hook in by_flag.items() if names_in(dp, flag)]
    for name in dp.observers.keys() - {"update", "error"}:
        hooks: dict[Router, NoteHandler] = {}
        for router in (each for each in dp.chain_tail if name in each.observers):  # parents first
            middlewares = router.observers[name].middleware
            put_first(middlewares, *(first if router is dp else ()))
            if router is dp or len(middlewares):
                for parent in hooks.keys() & set(router.chain_head):
                    hooks[parent].not_last_for.update(router.chain_tail)
                middlewares.register(hooks.setdefault(router, NoteHandler()))
