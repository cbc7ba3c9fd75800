"""The first schema, for a project with no migrations. Any other has this revision among its own."""

import sqlalchemy as sa
from alembic import op

revision = "13cd7c78f292"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "updates",
        sa.Column("bot_id", sa.BigInteger(), nullable=False),
        sa.Column("update_id", sa.BigInteger(), nullable=False),
        sa.Column("received_at", sa.Double(), nullable=False),
        sa.Column("payload", sa.Text(), nullable=True),
        sa.Column("checksum", sa.BigInteger(), server_default="0", nullable=False),
        sa.Column("claimed_until", sa.Double(), server_default="0", nullable=False),
        sa.Column("failures", sa.Integer(), server_default="0", nullable=False),
        sa.Column("finished", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("bot_id", "update_id"),
    )
    op.create_index("ix_updates_received_at", "updates", ["received_at"])
