"""Tells an outage of the database, which is waited out, from a bug in a query, which is not."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import exc

from .._errors import one_line

READ_ONLY = "25006"
# Connection lost, read-only after a failover, deadlock, out of resources, shutdown, I/O error.
POSTGRES_OUTAGES = ("08", READ_ONLY, "40", "53", "57", "58")
# Of those, the server says no to one query: a deadlock, a limit of its own, or a cancel.
POSTGRES_REFUSALS = ("40", "53200", "53400", "57014")
POOLER_IS_FULL = re.compile(r"(?i)max.?client|too many (client|connection)|no more connections")
SQLITE_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
SQLITE_OUTAGES = {
    *(sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN),
    *(sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PROTOCOL, *SQLITE_DAMAGE),
}


class DatabaseAway(Exception):
    """The database is down, full, locked or damaged: the same work can succeed later."""

    def __init__(self, cause: Exception, *, is_connecting: bool = False) -> None:
        self.damaged = is_damage(cause)
        super().__init__(f"database {'damaged' if self.damaged else 'away'}: {describe(cause)}")
        self.timed_out = isinstance(cause, TimeoutError | exc.TimeoutError)
        self.was_refused = is_refusal(cause) and not is_connecting
        self.may_be_the_query = not (is_connecting or is_no_querys_fault(cause))


@contextmanager
def outages_named() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_outage(error):
            raise DatabaseAway(error) from None
        raise


def is_outage(error: BaseException) -> bool:
    if isinstance(error, exc.DBAPIError) and error.orig:
        return error.connection_invalidated or is_outage(error.orig)
    if isinstance(error, sqlite3.Error):
        return sqlite_code(error) in SQLITE_OUTAGES
    state = sqlstate(error)
    return (
        isinstance(error, OSError)
        or state.startswith(POSTGRES_OUTAGES)
        or is_full_pooler(error)
        or "cannot switch to state" in str(error)  # asyncpg, on a connection that was just ended
    )


def is_refusal(error: BaseException) -> bool:
    is_known = getattr(driver_error(error), "is_refusal", False)
    return is_known or sqlstate(error).startswith(POSTGRES_REFUSALS)


def follows_a_lost_connection(error: BaseException) -> bool:
    """Someone caught an outage, or cancelled a query, and went on with that transaction."""
    signs = "Can't reconnect|was: database (away|damaged)"
    return isinstance(error, exc.PendingRollbackError) and bool(re.search(signs, str(error)))


def follows_a_caught_error(error: BaseException) -> bool:
    """Someone caught a query's error, such as a duplicate key, and never rolled back."""
    is_aborted = isinstance(error, exc.PendingRollbackError) or sqlstate(error) == "25P02"
    return is_aborted and not follows_a_lost_connection(error)


def driver_error(error: BaseException) -> BaseException:
    return getattr(error, "orig", None) or error


def sqlstate(error: BaseException) -> str:
    return getattr(driver_error(error), "sqlstate", None) or ""


def is_full_pooler(error: BaseException) -> bool:
    return sqlstate(error) in ("XX000", "08P01") and bool(POOLER_IS_FULL.search(describe(error)))


def sqlite_code(error: BaseException) -> int:
    return getattr(driver_error(error), "sqlite_errorcode", 0) & 0xFF


def is_damage(error: BaseException) -> bool:
    return sqlite_code(error) in SQLITE_DAMAGE


def is_no_querys_fault(error: BaseException) -> bool:
    """A full, locked or damaged database can fail one query and still serve a smaller one."""
    return (
        isinstance(driver_error(error), sqlite3.Error | ConnectionRefusedError)
        or sqlstate(error) in (READ_ONLY, "53100", "53300", "57P03", "58030")
        or is_full_pooler(error)
    )


def describe(error: BaseException) -> str:
    """The driver's own words, in a line."""
    return one_line(driver_error(error))
