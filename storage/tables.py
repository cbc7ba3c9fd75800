"""The built-in tables. After a change, write its migration: make migration NAME="what changed"."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Date,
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

checkins = Table(
    "checkins",
    metadata,
    Column("user_id", BigInteger, primary_key=True),
    Column("day", Date, primary_key=True),
    Column("time", Text, nullable=False),  # HH:MM:SS; like the day, it is in TIMEZONE
    Column("name", Text, nullable=False),
    Column("username", Text),
    Column("streak", Integer, nullable=False),
    Index("checkins_by_day", "day", "time"),
)

throws = Table(
    "throws",
    metadata,
    Column("chat_id", BigInteger, primary_key=True),
    Column("message_id", BigInteger, primary_key=True),  # of the command: one throw for each
    Column("sender_id", BigInteger, nullable=False),
    Column("emoji", Text, nullable=False),
    Column("value", Integer, nullable=False),
)

# Running totals, so that /top reads ten rows however many throws there are.
scores = Table(
    "scores",
    metadata,
    Column("chat_id", BigInteger, primary_key=True),
    Column("sender_id", BigInteger, primary_key=True),
    Column("name", Text, nullable=False),
    Column("wins", Integer, nullable=False),
    Column("throws", Integer, nullable=False),
)
Index("scores_by_rank", scores.c.chat_id, scores.c.wins.desc(), scores.c.throws, scores.c.sender_id)
