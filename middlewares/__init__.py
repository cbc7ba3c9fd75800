"""An outer middleware runs before any filter. An inner one runs once a handler is chosen."""

from collections.abc import Awaitable, Callable
from typing import Any

from aiogram.types import TelegramObject

from config import RELEASED

__path__.append(str(RELEASED / "middlewares"))  # an earlier release had middlewares.depend

Data = dict[str, Any]  # what is put here reaches filters and handlers as arguments, by name
Handler = Callable[[TelegramObject, Data], Awaitable[Any]]  # the rest of the pipeline


def drop(data: Data, reason: str) -> None:
    """Count an update that a middleware does not pass on. It shows in /metrics and in the log."""
    if "metrics" in data:
        data["metrics"].count_drop(reason)


def handler_name(data: Data) -> str:
    """The chosen handler, such as `admin.ban`. For inner middlewares."""
    callback = data["handler"].callback
    named = callback if hasattr(callback, "__name__") else type(callback)
    return f"{named.__module__.removeprefix('handlers.')}.{named.__name__}"
