"""Brings a database to this release's schema, or says in a line why it cannot."""

import asyncio
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import Script, ScriptDirectory
from sqlalchemy import Connection
from sqlalchemy.schema import CreateSchema

from ..._errors import SetupError
from ..._project import get_logger
from ..._timings import USUAL, Timings
from ..outages import describe, is_outage
from ..sql.engines import create_engine, sqlite_path
from ..tables import place_for
from .declared import FOLDER, version_folders
from .history import missing_schema, require_free_names, require_rights, version_table
from .transaction import COMMITTED, alone, begin

logger = get_logger("storage.migrations")
T = TypeVar("T")
WAIT_FOR_SERVER = 10  # seconds: a database that starts beside the bot needs a moment


def alembic_config(connection: Connection) -> Config:
    config = Config(
        attributes={"connection": connection, "version_table": version_table(connection)}
    )
    options = dict.fromkeys(["path_separator", "version_path_separator"], "newline")  # new, and old
    options.update(
        script_location=str(FOLDER), version_locations="\n".join(map(str, version_folders()))
    )
    for name, value in options.items():
        config.set_main_option(name, value.replace("%", "%%"))
    return config


def _heads(connection: Connection) -> tuple[str, ...]:
    options = {"version_table": version_table(connection)}
    return MigrationContext.configure(connection, opts=options).get_current_heads()


def is_current(connection: Connection) -> bool:
    scripts = ScriptDirectory.from_config(alembic_config(connection))
    applied = set(_heads(connection))
    if unknown := applied - {script.revision for script in scripts.walk_revisions()}:
        raise SetupError(
            f"DATABASE_URL holds schema {min(unknown)}, from a newer release. "
            "Upgrade the bot, or restore a backup."
        )
    return applied == set(scripts.get_heads())


def must_migrate(connection: Connection) -> bool:
    """Raise whatever would keep the bot from using this database."""
    is_behind = not is_current(connection)
    require_rights(connection, is_behind)
    if not _heads(connection):
        require_free_names(connection)
    return is_behind


def is_ready(connection: Connection) -> bool:
    return is_current(connection) and not must_migrate(connection)


def upgrade(connection: Connection) -> None:
    """All in one transaction, under a lock, so that replicas and crashes leave it whole."""
    sqlite = connection.dialect.name == "sqlite"
    if sqlite:  # a table is altered by copying it, and dropping the old one must not cascade
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
    with alone(connection):
        begin(connection)
        if must_migrate(connection):
            if not sqlite and (schema := missing_schema(connection)):
                connection.execute(CreateSchema(schema))
            _apply_migrations(connection)
            logger.info("Migrated the database")
        connection.commit()
    if sqlite:  # readers and the writer stop blocking each other
        connection.exec_driver_sql("PRAGMA journal_mode = WAL")


def _apply_migrations(connection: Connection) -> None:
    """One at a time, so that the one that fails can be named.

    An owner's migrations and the template's later ones are separate branches, and all are applied.
    """
    scripts = ScriptDirectory.from_config(config := alembic_config(connection))
    applied = {script.revision for script in scripts.iterate_revisions(_heads(connection), "base")}
    missing = [script for script in scripts.walk_revisions() if script.revision not in applied]

    def age(script: Script) -> tuple[int, str]:
        return len(list(scripts.iterate_revisions(script.revision, "base"))), script.revision

    for script in sorted(missing, key=age):  # the same order everywhere, and parents first
        try:
            command.upgrade(config, script.revision)
        except Exception as error:
            if is_outage(error):
                raise
            left = (
                "What came before autocommit_block() is stored"
                if connection.info.get(COMMITTED)
                else "The database is as it was"
            )
            raise SetupError(
                f"The migration {Path(script.path).name} failed: {describe(error)}. "
                f"{left}. Correct that file, or the rows that it trips on."
            ) from None


async def run_on_schema(url: str, work: Callable[[Connection], T], patience: int = 0) -> T:
    engine = create_engine(url, size=2, query_timeout=None)
    path = sqlite_path(url)
    try:
        async with engine.connect() as connection:
            if schema := place_for(url):  # the migrations name none
                await connection.exec_driver_sql(f'SET LOCAL search_path TO "{schema}"')
            return await connection.run_sync(work)
    except SetupError:
        raise
    except Exception as error:
        if path or not patience or not is_outage(error):
            cure = f"Check {path.absolute()}." if path else "Check the URL and the server."
            raise SetupError(f"DATABASE_URL cannot be used: {describe(error)}. {cure}") from None
    finally:
        await engine.dispose()
    await asyncio.sleep(1)
    return await run_on_schema(url, work, patience - 1)


def require_new_sqlite() -> None:
    if sqlite3.sqlite_version_info < (3, 35):  # the inbox needs RETURNING
        raise SetupError(
            f"DATABASE_URL: this Python has SQLite {sqlite3.sqlite_version}, and 3.35 or newer "
            "is needed. Use a newer Python or system, the Docker image, or PostgreSQL."
        )


def require_writable(path: Path) -> None:
    folder = path.absolute().parent
    nearest = next(place for place in (folder, *folder.parents) if os.path.exists(place))  # noqa: PTH110
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise SetupError(
            f"DATABASE_URL: cannot write to the folder {folder}. "
            "Let the bot's user write there, or choose another."
        )
    for file in (Path(f"{path.absolute()}{end}") for end in ("", "-wal", "-shm", "-marks")):
        if os.path.exists(file) and not os.access(file, os.R_OK | os.W_OK):  # noqa: PTH110
            raise SetupError(
                f"DATABASE_URL: cannot write to {file}. Give it to the bot's user, "
                "with chown and chmod u+rw. In the Docker image, that user is 10001."
            )


async def migrate(url: str, *, timings: Timings = USUAL) -> None:
    if path := sqlite_path(url):
        require_new_sqlite()
        require_writable(path)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SetupError(
                f"DATABASE_URL: cannot create the folder {path.parent}: {error.strerror}."
            ) from None
    patience = timings.wait_for_server or WAIT_FOR_SERVER
    if path or not await run_on_schema(url, is_ready, patience):  # which takes no lock
        await run_on_schema(url, upgrade, patience)
