"""`backup FILE` and `restore FILE`. Neither overwrites or deletes anything."""

import os
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from ..._errors import SetupError
from ..._logs import create_redactor
from ..._settings.envfile import located
from ..._settings.model import Settings
from ..._storage.queues.progress import sync_folder
from ..._storage.sql.engines import sqlite_path
from . import postgres, sqlite


def run_backup(command: str, file: Path, settings: Settings) -> None:
    act, file = (back_up if command == "backup" else restore), located(file).absolute()
    try:
        act(settings.database_url, file)
    except (SetupError, OSError) as error:
        raise SetupError(create_redactor(settings)(f"The {command} failed. {error}")) from None
    if settings.redis_url:
        print("Dialogs are in Redis, and are no part of a backup.")


def back_up(url: str, file: Path) -> None:
    """It gets its name only once it is whole."""
    if os.path.lexists(file):
        raise SetupError(f"{file} exists. Choose another name, or delete it first.")
    file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent, prefix=".backup-") as folder:
        (draft := Path(folder, "draft")).touch(0o600)
        if path := sqlite_path(url):
            sqlite.copy(path.absolute(), draft)
        else:
            postgres.back_up(url, draft)
        draft.replace(file)
    sync_folder(file.parent)
    print(f"Backed up to {file}")


def restore(url: str, file: Path) -> None:
    if not file.is_file():
        raise SetupError(f"There is no file {file}.")
    aside = f"before_restore_{datetime.now(UTC):%Y%m%d_%H%M%S_%f}"[:-4]
    path = sqlite_path(url)
    kept = (
        sqlite.restore(path.absolute(), file, aside) if path else postgres.restore(url, file, aside)
    )
    print(f"Restored from {file}. At its start, the bot runs the updates and jobs that wait in it.")
    if kept:
        print(f"What was there before is kept in {kept}")
