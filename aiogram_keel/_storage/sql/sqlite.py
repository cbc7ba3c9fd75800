"""On SQLite, a query is first tried on a connection that cannot write.

If SQLite refuses it there, the connection takes the write lock and runs it again. From then on,
everything goes to the one connection that writes.
"""

import asyncio
import re
import sqlite3
import time
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

from sqlalchemy.ext.asyncio import AsyncConnection

from ..._project import get_logger
from ..outages import outages_named, sqlite_code
from ..tasks import to_its_end
from ..work import current
from .lazy import QUERY, LazyConnection, Statement, latest
from .permits import OUTSIDER, SECOND_TRANSACTION, Jammed

logger = get_logger("storage.sqlite")

# These cannot run in a transaction, or the driver would not begin one for them.
NEEDS_NO_BEGIN = re.compile(
    r"(?i)\s*(PRAGMA|VACUUM|ATTACH|DETACH|BEGIN|COMMIT|END|ROLLBACK|CREATE|ALTER|DROP)\b"
)
LOOKS_AT_THE_SCHEMA = re.compile(r"(?i)\s*PRAGMA\s+[\w.\"]*_(x?info|list)\b")
LONG_LOCKED_OUT = 1  # seconds


class SqliteConnection(LazyConnection):
    async def open(self) -> None:
        if self.urgent:
            await self.connect_to_write()
            await self.begin()
        elif not self.pools.handlers.dialect.server_version_info:  # it learns that by connecting
            await self.read(lambda _connection: None, None)

    async def run(self, statement: Statement, sql: str, locks: bool, stream: object) -> Any:
        if self.real or locks or not (QUERY.match(sql) or LOOKS_AT_THE_SCHEMA.match(sql)):
            return await self.write(statement, sql, locks, stream)
        try:
            return await self.read(statement, stream)
        except sqlite3.OperationalError as error:
            # The writing connection may have a temporary table, or a function, that it needs.
            lacks = str(error).startswith("no such") and not latest.get(asyncio.current_task())
            if not (lacks or sqlite_code(error) == sqlite3.SQLITE_READONLY):
                raise
        try:
            return await self.write(statement, sql, locks, stream)
        except sqlite3.Error:
            await self.after_transaction()  # it has nothing else to lose
            raise

    async def write(self, statement: Statement, sql: str, locks: bool, stream: object) -> Any:
        await self.connect_to_write()
        real = self.real
        assert real
        self.holds_locks |= locks
        driver = driver_of(real)
        if driver.isolation_level is not None and not NEEDS_NO_BEGIN.match(sql):
            await self.begin()
        if self.urgent:
            return await real.run_sync(lambda each: statement(each.connection))
        is_begun, before = driver.in_transaction, driver.total_changes
        step = partial(run_on, real, statement)
        cursor = await (step() if is_begun else self.despite_outsider(step))
        self.has_changed_rows |= self.work.watches_writes and driver.total_changes > before
        if not (is_begun or driver.in_transaction or self.is_pinned or stream):  # it holds no lock
            if self.has_changed_rows:
                self.work.on_effect()
            await self.after_transaction()
        return cursor

    async def read(self, statement: Statement, stream: object) -> Any:
        await self.pools.connections.take(self)
        try:
            reader = self.streams[stream] = await self.pools.handlers.connect()
            try:
                return await run_on(reader, statement)
            except BaseException:
                await self.end_stream(stream)
                raise
            finally:
                await self.end_stream(None)  # a stream keeps its reader until it ends
        finally:
            self.pools.connections.give_back(self)

    async def connect_to_write(self) -> None:
        if self.real:
            return
        if latest.get(asyncio.current_task()) and not current.get().is_patient:
            raise Jammed(SECOND_TRANSACTION)
        try:
            async with self.waiting():
                await self.work.before_write()
                await self.take_permit()
                self.real = await self.pools.own_writers.connect()
        except BaseException:
            self.return_permit()
            raise

    def waiting(self) -> Any:
        return nullcontext() if self.urgent else self.permits.waiting(self)

    async def begin(self) -> None:
        """The driver does not begin before WITH or SAVEPOINT, which would outlive a rollback."""
        assert self.real
        if not (driver := driver_of(self.real)).in_transaction:
            with outages_named():
                await self.despite_outsider(lambda: driver.execute("BEGIN IMMEDIATE"))

    async def despite_outsider(self, step: Callable[[], Awaitable[Any]]) -> Any:
        """Wait for a lock that another engine or process holds. Each try takes a moment."""
        permits, has_told = self.permits, False
        try:
            async with self.waiting():
                while True:
                    try:
                        return await step()
                    except sqlite3.OperationalError as error:
                        if sqlite_code(error) != sqlite3.SQLITE_BUSY:
                            raise
                    permits.locked_out_since = permits.locked_out_since or time.monotonic()
                    if time.monotonic() - permits.locked_out_since > LONG_LOCKED_OUT:
                        permits.calm_at = time.monotonic() + LONG_LOCKED_OUT
                        if not has_told:
                            has_told = True
                            logger.warning("Writes wait: the database is locked by %s", OUTSIDER)
        finally:
            permits.locked_out_since = None

    async def after_transaction(self) -> None:
        if not self.is_pinned:
            await to_its_end(self.let_go())


def driver_of(connection: AsyncConnection) -> Any:
    assert connection.sync_connection
    return connection.sync_connection.connection.driver_connection


async def run_on(connection: AsyncConnection, statement: Statement) -> Any:
    """A query has a thread, which would go on after a cancel."""
    running = connection.run_sync(lambda each: statement(each.connection))
    return await to_its_end(running, hurry=driver_of(connection).interrupt)
