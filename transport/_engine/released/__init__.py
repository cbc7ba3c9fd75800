"""What the transport has only for earlier releases.

Each file beside this one is imported as transport.<its name>, and only forwards to today's code.
A running bot needs none of them. What it does need, for the sake of a fork's older code, is here.
"""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.exceptions import TelegramAPIError

T = TypeVar("T")

# How releases 1.0 and 1.1 treated every handler. A bot.py that sets no `default_flags` keeps that.
RELEASED_FLAGS = {"in_order": True, "repeatable": True}


def is_repeatable(defaults: Mapping[str, bool], has_committed: bool, was_made_to: bool) -> bool:
    """Under those flags, a handler's first commit is a mark only if it never asked for it."""
    return defaults["repeatable"] and (has_committed or not was_made_to)


async def skip_apology(
    handler: Callable[..., Awaitable[Any]], event: Any, data: dict[str, Any]
) -> Any:
    """The handlers/errors.py of release 1.0 would apologise to a user who has blocked the bot."""
    callback = data["handler"].callback
    name = getattr(callback, "__module__", ""), getattr(callback, "__name__", "")
    if name == ("handlers.errors", "apologise") and isinstance(event.exception, TelegramAPIError):
        raise SkipHandler
    return await handler(event, data)


def unwrapped(given: T) -> T:
    """The engine's own object, if a program has passed a released class's."""
    return getattr(given, "_real", given)
