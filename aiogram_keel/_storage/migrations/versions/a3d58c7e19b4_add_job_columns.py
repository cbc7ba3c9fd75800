"""Give a job's key, and the function of a cron job, columns. Add one for a begun handler."""

import json

import sqlalchemy as sa
from alembic import op

revision = "a3d58c7e19b4"
down_revision = "4b9f0d2a6c71"


def upgrade() -> None:
    for table, column in (("updates", "job_key"), ("updates", "cron"), ("bot_jobs", "cron")):
        op.add_column(table, sa.Column(column, sa.Text()))
    op.add_column("updates", sa.Column("begun", sa.Text()))
    op.create_index("bot_jobs_by_name", "bot_jobs", ["bot_id", "name", "due_at", "key"])
    run = op.get_bind().execute
    for (key,) in run(sa.text("SELECT key FROM bot_jobs WHERE key LIKE 'cron:%'")).all():
        change = sa.text("UPDATE bot_jobs SET cron = :cron WHERE key = :key")
        run(change, {"key": key, "cron": key.partition(" ")[0]})
    begun = "SELECT update_id, payload FROM updates WHERE update_id < 0 AND payload IS NOT NULL"
    for update_id, payload in run(sa.text(begun)).all():
        if key := json.loads(payload).get("job", {}).get("key"):
            cron = key.partition(" ")[0] if key.startswith("cron:") else None
            change = sa.text(
                "UPDATE updates SET job_key = :key, cron = :cron WHERE update_id = :id"
            )
            run(change, {"id": update_id, "key": key, "cron": cron})
