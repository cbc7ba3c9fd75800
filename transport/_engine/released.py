"""What a running bot does only for the sake of a fork's older code.

The modules of earlier releases are in stubs/. They only forward, and a running bot imports none.
"""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.exceptions import TelegramAPIError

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
