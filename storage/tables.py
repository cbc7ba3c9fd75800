"""The schema. After a change, write its migration: make migration NAME="what changed"."""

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

metadata = MetaData()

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
    Column("payload", Text),  # set while a polled update waits
    Column("checksum", BigInteger, nullable=False, server_default="0"),
    Column("claimed_until", Double, nullable=False, server_default="0"),
    Column("failures", Integer, nullable=False, server_default="0"),
    Column("finished", Boolean, nullable=False),
)
