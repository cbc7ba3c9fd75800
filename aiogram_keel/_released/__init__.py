"""All that is kept for the sake of earlier releases. Only an import of an old name loads it.

modules/ has the old modules, and the bot's packages add its folders to their `__path__`.
"""

import sys
from collections.abc import Awaitable, Callable
from types import ModuleType
from typing import Any

from .._project import error_middlewares, resolve


def forward(name: str, to: str) -> None:
    """What a program assigns in the old module, such as a constant, is assigned in today's too."""
    today = resolve(to)

    class Forwarding(ModuleType):
        def __setattr__(self, name: str, value: object) -> None:
            vars(self)[name] = vars(today)[name] = value

    old = sys.modules[name]
    vars(old).update({n: v for n, v in vars(today).items() if n[:2] != "__"} | vars(old))
    old.__class__ = Forwarding


async def skip_apology(handler: Callable[..., Awaitable[Any]], event: Any, data: Any) -> Any:
    """The error handler of release 1.0 would apologise to a user who has blocked the bot."""
    callback = data["handler"].callback
    name = getattr(callback, "__module__", ""), getattr(callback, "__name__", "")
    is_refusal = isinstance(event.exception, resolve("aiogram.exceptions:TelegramAPIError"))
    if name == ("handlers.errors", "apologise") and is_refusal:
        raise resolve("aiogram.dispatcher.event.bases:SkipHandler")
    return await handler(event, data)


error_middlewares.append(skip_apology)
