"""The Bot API methods that the simulator models. To add one, write a function in any file here.
In a fork, make a file of your own, which no update will conflict with.

    @method
    async def get_my_description(tg: Telegram, params: Json) -> Json:
        return {"description": ""}

Its name is the method's. It reads and changes `tg`, which is in _model.py, and returns the result
as JSON. `tg.find_chat` and `tg.find_message` refuse as Telegram does, `tg.keep` stores a changed
message, and `tg.cause` sends the bot an update. For any other refusal, raise `bad_request` with
the words of the server's source. Then run `make format`, which rewrites the table in
docs/testing.md.

A name such as [Client.cpp: check_message_topic] is the function that has the rule, in the source
of the Bot API server or of TDLib.
"""

import importlib
import pkgutil
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

Method = Callable[..., Awaitable[Any]]
M = TypeVar("M", bound=Method)

METHODS: dict[str, Method] = {}  # by name, in lower case and without underscores


def method(function: M) -> M:
    METHODS[function.__name__.replace("_", "")] = function
    return function


def load_methods() -> dict[str, Method]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return METHODS
