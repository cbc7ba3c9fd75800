"""Add the jobs of `jobs.cron` and `jobs.later`."""

import sqlalchemy as sa
from alembic import op

revision = "e81b4a7d20c6"
down_revision = "c52e9d1f6a83"


def upgrade() -> None:
    op.create_table(
        "bot_jobs",
        sa.Column("bot_id", sa.BigInteger(), primary_key=True),
        sa.Column("key", sa.Text(), primary_key=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("arguments", sa.Text(), server_default="{}", nullable=False),
        sa.Column("due_at", sa.Double(), nullable=False),
        sa.Column("tries", sa.Integer(), server_default="0", nullable=False),
    )
    op.create_index("bot_jobs_by_time", "bot_jobs", ["bot_id", "due_at"])
