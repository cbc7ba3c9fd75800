"""An engine whose connections are lazy ones. To SQLAlchemy, they look like the driver's own."""

from collections.abc import Iterator
from functools import lru_cache, partial, partialmethod
from itertools import islice
from typing import Any

from sqlalchemy import Engine, NullPool, event
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine
from sqlalchemy.util import await_only
from sqlalchemy.util.concurrency import in_greenlet

from ..tasks import in_background
from .engines import POOL_NAME
from .lazy import LOCKS, LazyConnection
from .pools import Pools
from .postgres import PostgresConnection
from .session import PinningConnection
from .sqlite import SqliteConnection

NO_CONNECTION = (
    "This transaction holds no connection now. Use `await connection.get_raw_connection()`."
)


class Fetched:
    """All that a cursor has given. Its connection may serve someone else before this is read."""

    def __init__(self, cursor: Any) -> None:
        self.description, self.rowcount = cursor.description, cursor.rowcount
        self.lastrowid = getattr(cursor, "lastrowid", None)
        self.rows = iter(cursor.fetchall() if cursor.description else ())
        cursor.close()

    def fetchone(self) -> Any:
        return next(self.rows, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(islice(self.rows, size or 1))

    def fetchall(self) -> list[Any]:
        return list(self.rows)


class Cursor:
    """The real cursor is made once the statement is known, as that chooses the connection."""

    def __init__(self, lazy: LazyConnection, server_side: bool) -> None:
        self.lazy, self.server_side = lazy, server_side
        self.result: Any = None
        self.locks_rows = False

    def execute(self, sql: str, parameters: Any = None, many: bool = False) -> None:
        def statement(connection: Any) -> Any:
            cursor = connection.cursor(server_side=self.server_side)
            (cursor.executemany if many else cursor.execute)(sql, parameters)
            return cursor if self.server_side else Fetched(cursor)

        stream = self if self.server_side else None
        self.result = await_only(self.lazy.execute(statement, sql, self.locks_rows, stream))

    def executemany(self, sql: str, parameters: Any) -> None:
        self.execute(sql, parameters, many=True)

    def close(self) -> None:
        if self in self.lazy.streams:
            try:
                self.result.close()
            finally:
                await_only(self.lazy.end_stream(self))

    def fetch(self, name: str, *args: Any) -> Any:
        step = partial(getattr(self.result, name), *args)
        return await_only(self.lazy.fetch(step)) if self.server_side else step()

    fetchone = partialmethod(fetch, "fetchone")
    fetchmany = partialmethod(fetch, "fetchmany")
    fetchall = partialmethod(fetch, "fetchall")

    def __iter__(self) -> Iterator[Any]:
        return iter(self.fetchone, None)

    async def _async_soft_close(self) -> None:
        """SQLAlchemy calls this on every asynchronous driver's cursor."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self.result, name)


class DriverConnection:
    lazy: LazyConnection

    def __init__(self, lazy: LazyConnection) -> None:
        vars(self)["lazy"] = lazy

    def cursor(self, server_side: bool = False) -> Cursor:
        return Cursor(self.lazy, server_side)

    def commit(self) -> None:
        await_only(self.lazy.commit())

    def rollback(self) -> None:
        await_only(self.lazy.rollback())

    def close(self, is_broken: bool = False) -> None:
        if in_greenlet():
            await_only(self.lazy.close(is_broken))
        else:  # the garbage collector has found a session that nobody closed
            self.lazy.loop.call_soon_threadsafe(lambda: in_background(self.lazy.close()))

    def terminate(self) -> None:
        self.close(is_broken=True)

    def real(self, name: str) -> Any:
        lazy = self.lazy
        if not in_greenlet():
            lazy.is_pinned = bool(lazy.real)
        elif not (lazy.real and name == "_connection"):  # the dialect reads that after an error
            await_only(lazy.pin())
        if not (lazy.real and lazy.real.sync_connection):
            raise RuntimeError(NO_CONNECTION)
        return lazy.real.sync_connection.connection.dbapi_connection

    def __getattr__(self, name: str) -> Any:
        return getattr(self.real(name), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.real(name), name, value)


@lru_cache(500)
def locks_rows(compiled: Any) -> bool:
    """SQLite has no FOR UPDATE, so its text has none. The write lock does the same."""
    statement = getattr(compiled, "statement", None)
    return getattr(statement, "is_select", False) and bool(LOCKS.search(str(statement)))


def on_row_lock(_c: object, cursor: Cursor, _s: str, _p: object, context: Any, _m: bool) -> None:
    cursor.locks_rows = locks_rows(getattr(context, "compiled", None))


def use_lazy_connections(engine: Engine, pool: NullPool) -> Engine:
    """So does each copy of it that has other options."""
    copy = engine.execution_options
    vars(engine)["raw_connection"] = pool.connect
    vars(engine)["execution_options"] = lambda **options: use_lazy_connections(
        copy(**options), pool
    )
    return engine


class LazyEngine(AsyncEngine):
    def connect(self) -> AsyncConnection:
        return PinningConnection(self)


def kind_of_connection(pools: Pools) -> type[LazyConnection]:
    return SqliteConnection if pools.handlers.name == "sqlite" else PostgresConnection


def create_lazy_engine(pools: Pools, urgent: bool) -> AsyncEngine:
    real = (pools.own_writers if urgent else pools.handlers).sync_engine
    kind = kind_of_connection(pools)

    def connect() -> Any:
        lazy = kind(pools, urgent)
        try:
            await_only(lazy.open())
        except BaseException:
            await_only(lazy.close())
            raise
        return DriverConnection(lazy)

    # An owner's listeners on the pool belong on the connections that write. See pools.py.
    shown = pools.own_writers.pool if kind is SqliteConnection and not urgent else real.pool
    engine = Engine(shown, real.dialect, real.url, hide_parameters=True)
    use_lazy_connections(engine, NullPool(connect, dialect=real.dialect, logging_name=POOL_NAME))
    if kind is SqliteConnection and not urgent:
        event.listen(engine, "before_cursor_execute", on_row_lock)
    return LazyEngine(engine)
