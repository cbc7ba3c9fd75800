"""Add FSM state, leases, and what an update has left to do after its commit."""

import sqlalchemy as sa
from alembic import op

revision = "7a41c0e5b9d2"
down_revision = "13cd7c78f292"


def upgrade() -> None:
    op.add_column("updates", sa.Column("remains", sa.Text(), nullable=True))
    op.add_column("updates", sa.Column("crashes", sa.Integer(), server_default="0", nullable=False))
    op.create_table(
        "fsm",
        sa.Column("key", sa.Text(), primary_key=True),
        sa.Column("value", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
    )
    op.create_index("ix_fsm_expires_at", "fsm", ["expires_at"])
    op.create_table(
        "leases",
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("holder", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.Double(), nullable=False),
    )
