"""On SQLite, a restore swaps files, so it also works where the old one is past opening."""

import os
import shutil
import sqlite3
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from ..._errors import SetupError
from ..._storage.queues.progress import sync_folder

ENDS = ("-wal", "-shm", "-journal")
SHARED_RANGE = (510, 0x40000002)  # the bytes that each open connection keeps locked
RUNNING = "A bot is running on this database, or another program has it open. Stop that first."


def copy(source: Path, target: Path) -> None:
    """One consistent file, with the newest rows too, which may still be in the log beside it."""
    if not source.is_file():
        raise SetupError(f"There is no database at {source}.")
    try:
        with (
            closing(sqlite3.connect(f"{source.as_uri()}?mode=ro", uri=True)) as old,
            closing(sqlite3.connect(target)) as new,
        ):
            old.backup(new)
            new.execute("PRAGMA journal_mode = DELETE")
            (verdict,) = new.execute("PRAGMA quick_check(1)").fetchone()
            is_a_bots = new.execute("SELECT 1 FROM sqlite_master WHERE name = 'updates'").fetchone()
    except sqlite3.Error as error:
        raise SetupError(f"{source} cannot be copied as a SQLite database: {error}.") from None
    if verdict != "ok":
        raise SetupError(f"{source} is damaged: {' '.join(verdict.split())[:200]}")
    if not is_a_bots:
        raise SetupError(f"{source} has none of the bot's tables.")


def restore(path: Path, file: Path, aside: str) -> Path | None:
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and path.samefile(file):
        raise SetupError(f"{file} is the database itself.")
    old = [each for end in (*ENDS, "") if (each := Path(f"{path}{end}")).exists()]
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(dir=path.parent, prefix=".new-"))
        copy(file, draft := Path(folder, "draft"))
        if path.exists() and sys.platform != "win32":  # there, an open file cannot be renamed
            lock(stack.enter_context(path.open("rb+")).fileno())
            shutil.copymode(path, draft)
            if os.geteuid() == 0:  # or the bot's own user could no longer write to it
                os.chown(draft, path.stat().st_uid, path.stat().st_gid)
        kept = Path(f"{path}.{aside}")
        for each in old:
            each.rename(f"{kept}{each.name.removeprefix(path.name)}")
        draft.rename(path)
    sync_folder(path.parent)
    return kept if old else None


def lock(descriptor: int) -> None:
    import fcntl

    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, *SHARED_RANGE)
    except (BlockingIOError, PermissionError):
        raise SetupError(RUNNING) from None
