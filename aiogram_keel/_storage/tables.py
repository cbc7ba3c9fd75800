"""The library's own tables."""

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, Integer, MetaData, Table, Text
from sqlalchemy.sql import quoted_name

from .._project import project

metadata = MetaData()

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
    Column("remains", Text),  # its Progress: a mark, or what is left to do after a commit
    Column("crashes", Integer, nullable=False, server_default="0"),
    Column("run_id", BigInteger, nullable=False, server_default="0"),  # who wrote `remains`
    Column("job_key", Text),  # until it is "cancelled" or "replaced"
    Column("begun", Text),  # the handler that has, and in which process, if its commits are unseen
    Column("cron", Text),  # as in bot_jobs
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
    Column("expires_at", Double, nullable=False, index=True),  # its last change, plus a week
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
    Column("cron", Text),  # a cron job's function. Its runs never overlap, whatever its expression
    Index("bot_jobs_by_time", "bot_id", "due_at"),
    Index("bot_jobs_by_name", "bot_id", "name", "due_at", "key"),
)

# Updates and jobs that have failed, until they are retried or dropped.
failures = Table(
    "bot_failures",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("bot_id", BigInteger, nullable=False),
    Column("token", Text, nullable=False),  # the same when it fails again
    Column("at", Double, nullable=False),
    Column("kind", Text, nullable=False),  # update or job
    Column("cause", Text, nullable=False),  # a hash of the next three
    Column("name", Text, nullable=False),
    Column("error", Text, nullable=False),
    Column("place", Text, nullable=False),
    Column("chat_id", BigInteger),
    Column("sender_id", BigInteger),
    Column("album", Text),
    Column("job_key", Text),  # as in `updates`
    Column("request", Text),  # a hash of who asked for what, until that has "succeeded"
    Column("marked", Boolean, nullable=False),
    Column("is_money", Boolean, nullable=False),
    Column("asked", Integer, nullable=False, server_default="0"),  # for a retry
    Column("running_as", BigInteger),  # its retry's id in `updates`
    Column("tried_at", Double, nullable=False, server_default="0"),
    Column("note", Text),  # how its last retry ended
    Column("details", Text, nullable=False),  # the traceback, the FSM state, a returned answer
    Column("payload", Text, nullable=False),
    Index("bot_failures_by_token", "bot_id", "token", unique=True),
    Index("bot_failures_by_cause", "bot_id", "cause", "is_money"),
    Index("bot_failures_by_asked", "bot_id", "asked"),
    Index("bot_failures_by_run", "running_as"),
    Index("bot_failures_by_request", "bot_id", "request"),
    Index("bot_failures_by_job", "job_key"),
    sqlite_autoincrement=True,  # so that an old button names no new record
)

# When the admins were last told of each cause.
failure_causes = Table(
    "bot_failure_causes",
    metadata,
    Column("bot_id", BigInteger, primary_key=True),
    Column("cause", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("error", Text, nullable=False),
    Column("place", Text, nullable=False),
    Column("untold", Integer, nullable=False),  # failures since then
    Column("told_at", Double, nullable=False, server_default="0"),
)

# The journal of money. Its rows never expire. One has the kind "began", and the time of that.
payments = Table(
    "bot_payments",
    metadata,
    Column("bot_id", BigInteger, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("charge_id", Text, primary_key=True),
    Column("at", Double, nullable=False),
    Column("sender_id", BigInteger),
    Column("amount", BigInteger),
    Column("currency", Text),
    Column("payload", Text),
    Column("name", Text),  # of the handler
    Column("outcome", Text),
    Column("token", Text),  # of its record of failed work, if it has one
)


def place_for(url: str) -> str | None:
    """Put the tables where this database has them, and return that schema.

    It is in each statement, as the owner's queries share a connection and keep their search path.
    """
    schema = None if url.startswith("sqlite") else project().schema
    for table in metadata.tables.values():
        table.schema = quoted_name(schema, None) if schema else None
    return schema
