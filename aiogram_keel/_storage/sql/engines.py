"""Connects to SQLite or PostgreSQL."""

import asyncio
import logging
import time
from pathlib import Path
from typing import Any

from sqlalchemy import URL, AsyncAdaptedQueuePool, Connection, event
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from .postgres_url import connect_arguments, one_for_each_host

TIMEOUT = 10
POOL_NAME = "keel"
failed_at: dict[str, float] = {}  # by host, which is tried last from then on


def is_no_cancellation(entry: logging.LogRecord) -> bool:
    """A pool logs an error if a task is cancelled while it closes a connection, as at a stop."""
    return not (entry.exc_info and isinstance(entry.exc_info[1], asyncio.CancelledError))


for kind in ("AsyncAdaptedQueuePool", "NullPool"):
    logging.getLogger(f"sqlalchemy.pool.impl.{kind}.{POOL_NAME}").addFilter(is_no_cancellation)


def sqlite_path(url: str) -> Path | None:
    return Path(url.removeprefix("sqlite:///")) if url.startswith("sqlite:") else None


def create_engine(
    url: str, size: int, query_timeout: float | None = TIMEOUT, *, grows: bool = False
) -> AsyncEngine:
    options: dict[str, Any] = {
        "pool_size": size,
        "max_overflow": -1 if grows else 0,
        "pool_timeout": None,  # a queue for a connection is no outage
        "pool_logging_name": POOL_NAME,
        "poolclass": AsyncAdaptedQueuePool,
        "hide_parameters": True,  # keeps users' text out of errors
    }
    if path := sqlite_path(url):
        engine = create_async_engine(URL.create("sqlite+aiosqlite", database=str(path)), **options)
        event.listen(engine.sync_engine, "connect", tune_sqlite)
        event.listen(engine.sync_engine, "savepoint", _begin_before_savepoint)
        return engine
    driver_args = {
        **connect_arguments(url),
        "async_creator_fn": connect_to_any,
        "timeout": 3,
        "command_timeout": query_timeout,
        # A pooler such as PgBouncer changes the server connection between transactions, and its
        # URL does not say so. Statements therefore get no name, and none is kept.
        "statement_cache_size": 0,
        "prepared_statement_cache_size": 0,
        "prepared_statement_name_func": str,
    }
    return create_async_engine("postgresql+asyncpg://", connect_args=driver_args, **options)


async def connect_to_any(dsn: str, **options: Any) -> Any:
    """asyncpg has one time limit for all hosts, so a silent one would hide those after it."""
    import asyncpg  # an extra

    errors: list[Exception] = []
    for each in sorted(one_for_each_host(dsn), key=lambda each: failed_at.get(each, 0)):
        try:
            return await asyncpg.connect(each, **options)
        except Exception as error:
            failed_at[each] = time.monotonic()
            errors.append(error)
    raise min(errors, key=lambda error: isinstance(error, OSError))  # a server's words say more


def tune_sqlite(connection: Any, _record: object) -> None:
    cursor = connection.cursor()
    cursor.execute("PRAGMA synchronous = FULL")  # a commit reaches the disk
    cursor.execute("PRAGMA secure_delete = ON")  # a finished update's text is overwritten
    cursor.close()


def _begin_before_savepoint(connection: Connection, _name: str) -> None:
    """Python's sqlite3 begins only at the first write, so releasing a savepoint would commit."""
    driver: Any = connection.connection.driver_connection
    if not driver.in_transaction:
        connection.exec_driver_sql("BEGIN IMMEDIATE")
