"""The one transaction of all migrations, and the way out of it that Alembic offers."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, text
from sqlalchemy.util import await_only

COMMITTED = "has left its transaction"  # a key in the connection's `info`
TURN = text("SELECT pg_try_advisory_xact_lock(1, 1)")


@contextmanager
def alone(connection: Connection) -> Iterator[None]:
    """A second connection holds this lock, so that it outlasts a commit, behind a pooler too.

    It is asked for again and again, as CREATE INDEX CONCURRENTLY would wait for a query that waits.
    """
    if connection.dialect.name == "sqlite":
        yield
        return
    with connection.engine.connect().execution_options(isolation_level="READ COMMITTED") as guard:
        while not guard.scalar(TURN):
            guard.rollback()
            await_only(asyncio.sleep(0.1))
        guard.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
        yield


def begin(connection: Connection) -> None:
    """Earlier releases know only this lock."""
    is_sqlite = connection.dialect.name == "sqlite"
    connection.exec_driver_sql(
        "BEGIN IMMEDIATE" if is_sqlite else "SELECT pg_advisory_xact_lock(1)"
    )


@contextmanager
def autocommit_block(connection: Connection) -> Iterator[None]:
    """Alembic's own works only in a transaction that Alembic has begun."""
    is_sqlite = connection.dialect.name == "sqlite"
    path = None if is_sqlite else connection.scalar(text("SHOW search_path"))
    set_path = text("SELECT set_config('search_path', :path, :is_local)")
    connection.commit()
    connection.info[COMMITTED] = True
    connection.execution_options(isolation_level="AUTOCOMMIT")
    is_moved = path and path != connection.scalar(text("SHOW search_path"))
    try:
        if is_moved:
            connection.execute(set_path, {"path": path, "is_local": False})
        yield
    finally:
        if is_moved:
            connection.exec_driver_sql("RESET search_path")
    connection.commit()
    connection.execution_options(
        isolation_level=connection.default_isolation_level or "SERIALIZABLE"
    )
    begin(connection)
    if is_moved:
        connection.execute(set_path, {"path": path, "is_local": True})
