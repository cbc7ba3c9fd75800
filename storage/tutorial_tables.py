"""The tables of the tutorial's features."""

from sqlalchemy import BigInteger, Column, Date, Index, Integer, Table, Text

from storage.metadata import shared as metadata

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
