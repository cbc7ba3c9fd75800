"""Does once what each bot would do again. The server that forks the tests' bots loads it too."""

import gc
import importlib
import ssl
from functools import cache
from types import SimpleNamespace

from aiogram.client.session import aiohttp

from config.texts import translators
from config.values import parse_timezone
from transport.session import _trust

for name in (
    "bot",
    "playground.demo",
    "transport.check",
    "tests.processes",
    "aiosqlite",
    "asyncpg",
):
    importlib.import_module(name)
# aiogram reads every root certificate for each Bot.
aiohttp.ssl = SimpleNamespace(create_default_context=cache(ssl.create_default_context))
_trust(None), translators(), translators(None), parse_timezone("UTC")
gc.freeze()
gc.set_threshold(20_000)
