"""The tables that every bot has. Declare your own beside their handlers, on `Base`."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
)
from sqlalchemy.orm import DeclarativeBase

metadata = MetaData()


class Base(DeclarativeBase):
    """A base for your ORM models. Here `int` has 64 bits, which Telegram's ids need."""

    metadata = metadata
    type_annotation_map = {int: BigInteger().with_variant(Integer, "sqlite")}  # noqa: RUF012


bans = Table(
    "bans",
    metadata,
    Column("sender_id", BigInteger, primary_key=True, autoincrement=False),
)

updates = Table(
    "updates",
    metadata,
    Column("bot_id", BigInteger, primary_key=True),
    Column("update_id", BigInteger, primary_key=True),
    Column("received_at", Double, nullable=False, index=True),
    Column("payload", Text),  # set until the update is finished
    Column("checksum", BigInteger, nullable=False, server_default="0"),
    Column("claimed_until", Double, nullable=False, server_default="0"),
    Column("failures", Integer, nullable=False, server_default="0"),
    Column("finished", Boolean, nullable=False),
    Column("remains", Text),  # what is left to do after a commit, such as a returned answer
    Column("crashes", Integer, nullable=False, server_default="0"),
    Column("run_id", BigInteger, nullable=False, server_default="0"),  # who wrote `remains`
)
Index(
    "updates_unfinished",
    *updates.c["bot_id", "received_at", "update_id"],
    sqlite_where=updates.c.payload.is_not(None),
    postgresql_where=updates.c.payload.is_not(None),
)

fsm = Table(
    "fsm",
    metadata,
    Column("key", Text, primary_key=True),  # bot, chat, user, and "state" or "data"
    Column("value", Text, nullable=False),
    Column("expires_at", Double, nullable=False, index=True),
)

# Work that one process does at a time: polling, and each repeating job.
leases = Table(
    "leases",
    metadata,
    Column("name", Text, primary_key=True),
    Column("holder", Text, nullable=False),
    Column("expires_at", Double, nullable=False),
)

# The jobs of `jobs.cron` and `jobs.later`, until they fall due.
jobs = Table(
    "bot_jobs",
    metadata,
    Column("bot_id", BigInteger, primary_key=True),
    Column("key", Text, primary_key=True),
    Column("name", Text, nullable=False),  # module:function
    Column("arguments", Text, nullable=False, server_default="{}"),
    Column("due_at", Double, nullable=False),
    Column("tries", Integer, nullable=False, server_default="0"),
    Index("bot_jobs_by_time", "bot_id", "due_at"),
)


def __getattr__(name: str) -> Any:
    """The tutorial's tables were released here. A fork may have deleted them."""
    if name.startswith("_") or not find_spec("storage._tutorial_tables"):
        raise AttributeError(name)
    return getattr(import_module("storage._tutorial_tables"), name)
