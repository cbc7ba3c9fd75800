"""Add the journal of payments, and what a retry must know of the records that are kept."""

import hashlib
import json
import time

import sqlalchemy as sa
from alembic import op

revision = "f60c2b9d84e7"
down_revision = "a3d58c7e19b4"


def upgrade() -> None:
    journal = op.create_table(
        "bot_payments",
        sa.Column("bot_id", sa.BigInteger(), primary_key=True),
        sa.Column("kind", sa.Text(), primary_key=True),
        sa.Column("charge_id", sa.Text(), primary_key=True),
        sa.Column("at", sa.Double(), nullable=False),
        *(sa.Column(name, sa.BigInteger()) for name in ("sender_id", "amount")),
        *(
            sa.Column(name, sa.Text())
            for name in ("currency", "payload", "name", "outcome", "token")
        ),
    )
    op.bulk_insert(journal, [{"bot_id": 0, "kind": "began", "charge_id": "", "at": time.time()}])
    op.add_column("bot_failures", sa.Column("request", sa.Text()))
    op.create_index("bot_failures_by_request", "bot_failures", ["bot_id", "request"])
    op.create_index("bot_failures_by_job", "bot_failures", ["job_key"])
    op.execute("""
        UPDATE bot_failures SET job_key = 'replaced' WHERE job_key LIKE 'key:%'
        AND job_key IN (SELECT key FROM bot_jobs WHERE bot_id = bot_failures.bot_id)
    """)
    run = op.get_bind().execute
    kept = "SELECT id, sender_id, chat_id, payload, details FROM bot_failures WHERE kind = 'update'"
    for record_id, sender_id, chat_id, payload, details in run(sa.text(kept)).all():
        kind = json.loads(details).get("type")
        event = json.loads(payload).get(kind) or {}
        words = event.get("data" if kind == "callback_query" else "text")
        if isinstance(words, str) and not json.loads(details).get("answer"):
            facts = json.dumps([kind, sender_id, chat_id, words])
            request = hashlib.sha256(facts.encode()).hexdigest()[:24]
            change = sa.text("UPDATE bot_failures SET request = :request WHERE id = :id")
            run(change, {"id": record_id, "request": request})
