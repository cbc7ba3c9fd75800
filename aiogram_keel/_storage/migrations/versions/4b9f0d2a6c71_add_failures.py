"""Add the records of failed work, and their causes."""

import sqlalchemy as sa
from alembic import op

revision = "4b9f0d2a6c71"
down_revision = "e81b4a7d20c6"


def upgrade() -> None:
    op.create_table(
        "bot_failures",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), primary_key=True),
        sa.Column("bot_id", sa.BigInteger(), nullable=False),
        sa.Column("token", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("cause", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("error", sa.Text(), nullable=False),
        sa.Column("place", sa.Text(), nullable=False),
        sa.Column("chat_id", sa.BigInteger()),
        sa.Column("sender_id", sa.BigInteger()),
        sa.Column("album", sa.Text()),
        sa.Column("job_key", sa.Text()),
        sa.Column("marked", sa.Boolean(), nullable=False),
        sa.Column("is_money", sa.Boolean(), nullable=False),
        sa.Column("asked", sa.Integer(), server_default="0", nullable=False),
        sa.Column("running_as", sa.BigInteger()),
        sa.Column("tried_at", sa.Double(), server_default="0", nullable=False),
        sa.Column("note", sa.Text()),
        sa.Column("details", sa.Text(), nullable=False),
        sa.Column("payload", sa.Text(), nullable=False),
        sqlite_autoincrement=True,
    )
    op.create_index("bot_failures_by_token", "bot_failures", ["bot_id", "token"], unique=True)
    op.create_index("bot_failures_by_cause", "bot_failures", ["bot_id", "cause", "is_money"])
    op.create_index("bot_failures_by_asked", "bot_failures", ["bot_id", "asked"])
    op.create_index("bot_failures_by_run", "bot_failures", ["running_as"])
    op.create_table(
        "bot_failure_causes",
        sa.Column("bot_id", sa.BigInteger(), primary_key=True),
        sa.Column("cause", sa.Text(), primary_key=True),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("error", sa.Text(), nullable=False),
        sa.Column("place", sa.Text(), nullable=False),
        sa.Column("untold", sa.Integer(), nullable=False),
        sa.Column("told_at", sa.Double(), server_default="0", nullable=False),
    )
