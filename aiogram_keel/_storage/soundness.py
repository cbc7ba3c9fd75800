"""What can be wrong with a SQLite database that still opens: its pages, or its disk."""

import os
from pathlib import Path

from .database import Database, DatabaseAway

CURE = "Stop the bot. Then use its command `restore FILE`, or .recover in sqlite3."
# A variable that each host sets, and the host.
HOSTS = {
    "DYNO": "Heroku",
    "K_SERVICE": "Cloud Run",
    "RENDER": "Render",
    **{f"RAILWAY_{each}": "Railway" for each in ("PROJECT_ID", "ENVIRONMENT", "ENVIRONMENT_NAME")},
    "FLY_APP_NAME": "Fly",
}


async def find_damage(database: Database) -> None:
    """Set or clear `database.damage`. It reads the whole file."""
    if database.writers.name != "sqlite":
        return
    try:
        async with database.reading(urgent=True) as connection:
            verdict = str((await connection.exec_driver_sql("PRAGMA quick_check(1)")).scalar())
    except DatabaseAway as error:
        if not error.damaged:
            raise
    else:
        found = verdict.rpartition("***")[2].strip().partition("\n")[0]
        database.damage = None if verdict == "ok" else f"database damaged: {found}"


def disk_warning(path: Path) -> str | None:
    host = next((name for variable, name in HOSTS.items() if os.environ.get(variable)), None)
    on_a_volume = any(map(os.path.ismount, path.absolute().parents[:-1]))
    if not host or (on_a_volume and host not in ("Heroku", "Cloud Run")):
        return None
    return (
        f"{host} erases this disk at each deploy, and {path} with it. "
        "Put DATABASE_URL on a volume, or use PostgreSQL."
    )
