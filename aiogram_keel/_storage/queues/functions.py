"""Finds the function that a stored job names. Whoever can write to the table chooses that name."""

import inspect
import pkgutil
import re
import sys
from collections.abc import Awaitable, Callable
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

from ..._project import LIBRARIES

Job = Callable[..., Awaitable[Any]]

_PACKAGES = """
    _pytest aiofiles aiogram aiohappyeyeballs aiohttp aiohttp_socks aiosignal aiosqlite alembic
    annotated_types anyio asyncpg attr attrs babel cachetools certifi cronsim dotenv fluent
    frozenlist greenlet idna magic_filter mako markdown_it markupsafe mdurl multidict pip
    prometheus_client propcache pydantic pydantic_core pytest pytest_asyncio python_socks pytz redis
    sentry_sdk setuptools sqlalchemy structlog typing_extensions typing_inspection tzdata urllib3
    uvloop watchfiles yarl
"""
DEPENDENCIES = frozenset(_PACKAGES.split())
IDLE = "idle:"  # begins the stored name of a job of `jobs.if_idle`
OUR_JOBS = ("aiogram_keel._alerts", "aiogram_keel._tests.")


def name_of(job: Job) -> str:
    return f"{getattr(job, '__module__', '')}:{getattr(job, '__qualname__', type(job).__name__)}"


def function_of(name: str) -> str:
    """As the log and a record name it."""
    return bare(name).replace(":", ".")


def bare(name: str) -> str:
    """A stored name can have its kind before it, and a cron expression after it."""
    return re.sub(r"^(cron|idle):(?=\S+:)| .*", "", name)


def find_job(name: str) -> Job | None:
    """Only an async function of the owner's. A name can lead to another module, so both count."""
    try:
        job: Any = is_the_owners(name) and pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError):
        return None
    return job if inspect.iscoroutinefunction(job) and is_the_owners(name_of(job)) else None


@lru_cache(1000)
def is_the_owners(name: str) -> bool:
    """Their own module may have the name of a standard one, such as `calendar`."""
    package = re.split("[.:]", name)[0]
    if package == "aiogram_keel":
        return name.startswith(OUR_JOBS)
    if package not in DEPENDENCIES and package not in sys.stdlib_module_names:
        return bool(package)
    spec = find_spec(package) if package not in DEPENDENCIES else None
    return bool(spec and spec.has_location and not str(spec.origin).startswith(LIBRARIES))
