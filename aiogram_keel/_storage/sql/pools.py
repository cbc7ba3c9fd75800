"""The real connections. The bot has its own, and never waits behind handlers for one."""

import asyncio
import socket
import sqlite3
import time
from dataclasses import dataclass, field
from typing import Any, cast

from sqlalchemy import event, exc
from sqlalchemy.ext.asyncio import AsyncEngine
from sqlalchemy.util import await_only

from ..._project import get_logger
from ..._timings import Timings
from ..outages import sqlite_code
from .engines import TIMEOUT, create_engine, sqlite_path
from .permits import BLOCKED_AFTER, Permits

logger = get_logger("storage.connections")

WRITERS = 15  # on PostgreSQL, as many as in a default pool of SQLAlchemy's
SPARE = 3  # more, so that writers keep no reader waiting
OWN = 3  # for the bot's reads, and as many for its writes
PING_AFTER, PING_WITHIN = 5, 3  # seconds


@dataclass
class Pools:
    own_readers: AsyncEngine
    own_writers: AsyncEngine  # on SQLite, the one connection that writes, for handlers too
    handlers: AsyncEngine  # on SQLite, they cannot write
    permits: Permits  # to write
    connections: Permits  # of `handlers`
    lock_jams: dict[object, str] = field(default_factory=dict)  # of PostgreSQL's locks

    @property
    def engines(self) -> tuple[AsyncEngine, ...]:
        return self.own_readers, self.own_writers, self.handlers

    @property
    def jam(self) -> str | None:
        return self.permits.jam or self.connections.jam or next(iter(self.lock_jams.values()), None)


def create_pools(url: str, foreign_keys: bool, timings: Timings) -> Pools:
    is_sqlite = bool(sqlite_path(url))
    limit = timings.own_query_timeout or TIMEOUT  # an owner's queries have none
    readers = create_engine(url, OWN, limit)
    writers = create_engine(url, 1 if is_sqlite else OWN, limit)
    handlers = create_engine(url, WRITERS + SPARE, query_timeout=None, grows=True)
    if is_sqlite:
        set_pragma(handlers, "query_only = ON")
        set_pragma(writers, f"busy_timeout = {BLOCKED_AFTER * 1000:.0f}")  # and then it asks again
        if foreign_keys:
            set_pragma(writers, "foreign_keys = ON")
        share_listeners(writers, handlers)
        permits = Permits("SQLite's write lock", 1, timings, exclusive=True)
    else:
        event.listen(handlers.sync_engine, "connect", prepare_for_long_queries)
        event.listen(handlers.sync_engine, "checkin", on_return)
        event.listen(handlers.sync_engine, "checkout", check_connection)
        permits = Permits("a connection that writes", WRITERS, timings)
    return Pools(
        readers, writers, handlers, permits, Permits("a connection", WRITERS + SPARE, timings)
    )


def set_pragma(engine: AsyncEngine, pragma: str) -> None:
    @event.listens_for(engine.sync_engine, "connect")
    def on_connect(connection: Any, _record: object) -> None:
        connection.cursor().execute(f"PRAGMA {pragma}")


def share_listeners(writers: AsyncEngine, readers: AsyncEngine) -> None:
    """An owner's "connect" listener reaches every connection, also one that is already open."""
    listeners = cast(Any, writers.pool.dispatch).connect.listeners

    @event.listens_for(writers.sync_engine, "connect")
    def on_connect(_connection: object, record: Any) -> None:
        record.info["listeners"] = set(listeners)

    def catch_up(connection: Any, record: Any, _proxy: object) -> None:
        done = record.info.setdefault("listeners", set(ours))
        for listener in [each for each in listeners if each not in done]:
            done.add(listener)
            try:
                listener(connection, record)
            except sqlite3.OperationalError as error:  # a write is for the one that can
                if sqlite_code(error) != sqlite3.SQLITE_READONLY:
                    raise
                logger.warning(
                    "A connect listener writes, so reads lack what it sets up after that"
                )

    ours = set(listeners)
    for engine in (writers, readers):
        event.listen(engine.sync_engine, "checkout", catch_up)


def prepare_for_long_queries(connection: Any, record: Any) -> None:
    """A query has no time limit, so the system must notice a server that is gone."""
    driver = connection.driver_connection
    link = getattr(driver, "_transport", None)  # asyncpg offers no keep-alive of its own
    sock = link and link.get_extra_info("socket")
    if sock and sock.family in (socket.AF_INET, socket.AF_INET6):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        options = {"KEEPIDLE": 10, "KEEPINTVL": 5, "KEEPCNT": 3, "USER_TIMEOUT": 25_000}
        for name, value in options.items():
            if hasattr(socket, f"TCP_{name}"):
                sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, f"TCP_{name}"), value)
    cursor = connection.cursor()
    cursor.execute("SELECT pg_backend_pid()")
    is_direct = cursor.fetchone()[0] == driver.get_server_pid()  # a pooler makes one up
    connection.rollback()
    record.info["pid"] = driver.get_server_pid() if is_direct else 0


def on_return(_connection: object, record: Any) -> None:
    record.info["returned_at"] = time.monotonic()


def check_connection(connection: Any, record: Any, _proxy: object) -> None:
    """One that has died in the pool, as in a restart of the server, must cost no handler a run."""
    driver, now = connection.driver_connection, time.monotonic()
    try:
        if driver.is_closed() or now - record.info.pop("returned_at", now) > PING_AFTER:
            await_only(asyncio.wait_for(driver.execute("SELECT 1"), PING_WITHIN))
    except Exception as error:
        driver.terminate()
        raise exc.InvalidatePoolError from error
