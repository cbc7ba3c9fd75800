"""What the transport registers on a dispatcher, to follow an update through it."""

from collections.abc import Awaitable, Callable
from typing import Any

from aiogram import Dispatcher
from aiogram.dispatcher.middlewares.manager import MiddlewareManager
from aiogram.types import TelegramObject

from transport._run import current_run

Handler = Callable[[Any, dict[str, Any]], Awaitable[Any]]


async def keep_data(handler: Handler, update: TelegramObject, data: dict[str, Any]) -> Any:
    """Error handlers get what the middlewares passed on, as they do in plain aiogram."""
    if (run := current_run()) and run.update is update:
        run.data = data
    return await handler(update, data)


async def note_handler(handler: Handler, event: TelegramObject, data: dict[str, Any]) -> Any:
    if run := current_run():
        run.handler = data["handler"].callback
    return await handler(event, data)


async def hold_back_error(handler: Handler, event: Any, data: dict[str, Any]) -> Any:
    """An error goes to the transport first. It rolls back, and reports only what is final."""
    if (run := current_run()) and run.update is event.update and not data.pop("is_final", False):
        raise event.exception
    return await handler(event, data)


def put_first(middlewares: MiddlewareManager, first: Any) -> None:
    others = list(middlewares)
    for middleware in others:
        middlewares.unregister(middleware)
    for middleware in (first, *others):
        middlewares.register(middleware)


def install(dp: Dispatcher) -> None:
    put_first(dp.update.outer_middleware, keep_data)
    put_first(dp.errors.outer_middleware, hold_back_error)
    for name, observer in dp.observers.items():
        if name not in ("update", "error"):
            put_first(observer.middleware, note_handler)
