"""Connects to SQLite or PostgreSQL, and tells an outage of either from a bug."""

import re
import sqlite3
from pathlib import Path
from typing import Any

from sqlalchemy import URL, AsyncAdaptedQueuePool, Connection, event, exc
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

from config.errors import one_line
from storage._postgres_url import connect_arguments

TIMEOUT = 10
# Connection lost, read-only after a failover, deadlock, out of resources, shutdown, I/O error.
POSTGRES_OUTAGES = ("08", "25006", "40", "53", "57", "58")
_POOLER_IS_FULL = re.compile(r"(?i)max.?client|too many (client|connection)|no more connections")
_SQLITE_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def sqlite_path(url: str) -> Path | None:
    return Path(url.removeprefix("sqlite:///")) if url.startswith("sqlite:") else None


def create_engine(
    url: str, size: int, query_timeout: int | None = TIMEOUT, *, grows: bool = False
) -> AsyncEngine:
    options: dict[str, Any] = {
        "pool_size": size,
        "max_overflow": -1 if grows else 0,
        "pool_timeout": None,  # a queue for a connection is no outage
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
        "timeout": 3,
        "command_timeout": query_timeout,
        # A pooler such as PgBouncer changes the server connection between transactions, and its
        # URL does not say so. Statements therefore get no name, and none is kept.
        "statement_cache_size": 0,
        "prepared_statement_cache_size": 0,
        "prepared_statement_name_func": str,
    }
    return create_async_engine("postgresql+asyncpg://", connect_args=driver_args, **options)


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


def is_outage(error: BaseException) -> bool:
    if isinstance(error, exc.DBAPIError) and error.orig:
        return error.connection_invalidated or is_outage(error.orig)
    if isinstance(error, sqlite3.OperationalError):  # locked, full, unreadable, or just bad SQL
        return getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_ERROR
    state = _sqlstate(error)
    return (
        isinstance(error, OSError | exc.TimeoutError)
        or state.startswith(POSTGRES_OUTAGES)
        or _is_full_pooler(error)
        or "cannot switch to state" in str(error)  # asyncpg, on a connection that was just ended
        or _is_damage(error)
    )


def _follows_an_outage(error: BaseException) -> bool:
    """Someone caught the outage and went on with the transaction that it broke."""
    signs = "Can't reconnect|was: database (away|damaged)"
    return isinstance(error, exc.PendingRollbackError) and bool(re.search(signs, str(error)))


def _cause(error: BaseException) -> BaseException:
    return getattr(error, "orig", None) or error


def _sqlstate(error: BaseException) -> str:
    return getattr(_cause(error), "sqlstate", None) or ""


def _is_full_pooler(error: BaseException) -> bool:
    return _sqlstate(error) in ("XX000", "08P01") and bool(_POOLER_IS_FULL.search(describe(error)))


def _is_damage(error: BaseException) -> bool:
    return getattr(_cause(error), "sqlite_errorcode", 0) & 0xFF in _SQLITE_DAMAGE


def _is_no_querys_fault(error: BaseException) -> bool:
    """A full, locked or damaged database can fail one query and still serve a smaller one."""
    return (
        isinstance(_cause(error), sqlite3.Error | ConnectionRefusedError)
        or _sqlstate(error) in ("25006", "53100", "53300", "57P03", "58030")
        or _is_full_pooler(error)
    )


def describe(error: BaseException) -> str:
    """The driver's own words, in a line."""
    return one_line(_cause(error))
