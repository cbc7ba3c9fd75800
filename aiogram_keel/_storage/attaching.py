"""Puts the owner's sessionmaker on our engine, so that its commits carry marks."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import MetaData, event, text
from sqlalchemy.ext.asyncio import AsyncEngine, async_sessionmaker

from .._errors import SetupError
from .database import Database
from .outages import describe
from .sql.engines import create_engine, sqlite_path
from .tables import metadata

Sessions = async_sessionmaker[Any]
CURE = "Pass that same URL as database_url, or leave sessions= out."
WHERE = text("""
    SELECT pg_postmaster_start_time() AS server, current_database() AS database,
        current_user AS role, current_setting('search_path') AS search_path
""")


def engine_of(sessions: Sessions | None) -> AsyncEngine | None:
    engine = sessions.kw.get("bind") if sessions else None
    return engine if isinstance(engine, AsyncEngine) else None


def options_of(engine: AsyncEngine) -> dict[str, Any]:
    level = getattr(engine.dialect, "_on_connect_isolation_level", None)
    return ({"isolation_level": level} if level else {}) | dict(engine.get_execution_options())


def are_commits_seen(sessions: Sessions | None) -> bool:
    """Under AUTOCOMMIT there is no commit that could carry a mark."""
    options = options_of(engine) if (engine := engine_of(sessions)) else {}
    return bool(sessions) and str(options.get("isolation_level")).upper() != "AUTOCOMMIT"


def require_own_names(theirs: object, shares_a_file: bool) -> None:
    """Their tables may be made only after ours, at the first start."""
    if not isinstance(theirs, MetaData):
        raise SetupError("metadata= takes the MetaData of your tables, such as Base.metadata.")
    if shares_a_file and (taken := {name.lower() for name in theirs.tables} & set(metadata.tables)):
        names = ", ".join(sorted(taken))
        raise SetupError(f"metadata= has a table that Keel needs itself: {names}. Rename yours.")


def require_same_kind(sessions: object, url: str) -> None:
    """As far as that can be told without a connection."""
    if not isinstance(sessions, async_sessionmaker):
        kind = type(sessions).__name__
        raise SetupError(f"sessions= takes an async_sessionmaker(engine), in place of a {kind}.")
    if engine := engine_of(sessions):
        path, theirs = sqlite_path(url), Path(engine.url.database or ":memory:")
        is_same_kind = engine.name == ("sqlite" if path else "postgresql")
        if not is_same_kind or (path and path.resolve() != theirs.resolve()):
            shown = engine.url.set(query={})  # it hides a password, but not one in the query
            raise SetupError(f"sessions= is for another database than ours: {shown}. {CURE}")


async def require_same_server(sessions: Sessions | None, url: str) -> None:
    """Two URLs can be written in many ways, so the server is asked."""
    if sqlite_path(url) or not (theirs := engine_of(sessions)):
        return
    answers, ours = [], create_engine(url, 1)
    try:
        for engine in (ours, theirs):
            async with engine.connect() as connection:
                answers.append((await connection.execute(WHERE)).mappings().one())
    except Exception as error:
        if answers:  # a failure of ours is named by whoever connects next
            raise SetupError(f"sessions= cannot connect: {describe(error)}. {CURE}") from None
        return
    finally:
        await ours.dispose()
    if other := next((name for name in answers[0] if answers[0][name] != answers[1][name]), None):
        raise SetupError(f"sessions= is for another {other} than DATABASE_URL. {CURE}")


@contextmanager
def attached(sessions: Sessions, database: Database) -> Iterator[None]:
    """What the owner has set up on their engine holds on ours: listeners, options and JSON."""
    before, ours = sessions.kw.get("bind"), database.writers
    if (theirs := engine_of(sessions)) and theirs.name == ours.name:
        dispatch: Any = theirs.sync_engine.pool.dispatch
        for listener in dispatch.connect.listeners:
            if not str(listener.__module__).startswith("sqlalchemy."):
                event.listen(ours.sync_engine, "connect", listener)
        for name in ("_json_serializer", "_json_deserializer"):
            setattr(ours.dialect, name, getattr(theirs.dialect, name))
        ours = ours.execution_options(**options_of(theirs))
    sessions.configure(bind=ours)
    try:
        yield
    finally:
        sessions.configure(bind=before)
