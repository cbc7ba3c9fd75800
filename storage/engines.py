"""Connects to SQLite or PostgreSQL, and tells an outage of either from a bug."""

import sqlite3
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from sqlalchemy import URL, event, exc
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from config.errors import one_line

TIMEOUT = 10
# Hosting providers print these for other drivers. asyncpg would hand them to the server.
FOREIGN_OPTIONS = {"channel_binding", "connect_timeout", "pgbouncer", "schema", "supa"}
# Connection lost, read-only after a failover, deadlock, out of resources, shutdown, I/O error.
POSTGRES_OUTAGES = ("08", "25006", "40", "53", "57", "58")


def sqlite_path(url: str) -> Path | None:
    return Path(url.removeprefix("sqlite:///")) if url.startswith("sqlite:") else None


def create_engine(url: str, size: int, query_timeout: int | None = TIMEOUT) -> AsyncEngine:
    options: dict[str, Any] = {
        "pool_size": size,
        "max_overflow": 0,
        "pool_timeout": TIMEOUT,
        "hide_parameters": True,  # keeps users' text out of errors
    }
    if path := sqlite_path(url):
        engine = create_async_engine(URL.create("sqlite+aiosqlite", database=str(path)), **options)
        event.listen(engine.sync_engine, "connect", tune_sqlite)
        return engine
    parts = urlsplit(url)
    query = [(name, value) for name, value in parse_qsl(parts.query) if name not in FOREIGN_OPTIONS]
    dsn = parts._replace(query=urlencode(query)).geturl()
    driver_args = {"dsn": dsn, "timeout": 3, "command_timeout": query_timeout}
    return create_async_engine("postgresql+asyncpg://", connect_args=driver_args, **options)


def tune_sqlite(connection: Any, _record: object) -> None:
    cursor = connection.cursor()
    cursor.execute("PRAGMA synchronous = FULL")  # a commit reaches the disk
    cursor.execute("PRAGMA secure_delete = ON")  # a finished update's text is overwritten
    cursor.close()


def is_outage(error: BaseException) -> bool:
    if isinstance(error, exc.DBAPIError) and error.orig:
        return error.connection_invalidated or is_outage(error.orig)
    if isinstance(error, sqlite3.OperationalError):  # locked, full, unreadable, or just bad SQL
        return getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_ERROR
    state = getattr(error, "sqlstate", None) or ""
    return isinstance(error, OSError | exc.TimeoutError) or state.startswith(POSTGRES_OUTAGES)


def describe(error: BaseException) -> str:
    """The driver's own words, in a line."""
    return one_line(getattr(error, "orig", None) or error)
