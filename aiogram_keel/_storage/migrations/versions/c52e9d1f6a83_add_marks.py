"""Say which run has marked an update, and find the unfinished ones without a scan."""

import sqlalchemy as sa
from alembic import op

revision = "c52e9d1f6a83"
down_revision = "7a41c0e5b9d2"


def upgrade() -> None:
    op.add_column(
        "updates", sa.Column("run_id", sa.BigInteger(), server_default="0", nullable=False)
    )
    unfinished = sa.text("payload IS NOT NULL")
    op.create_index(
        "updates_unfinished",
        "updates",
        ["bot_id", "received_at", "update_id"],
        sqlite_where=unfinished,
        postgresql_where=unfinished,
    )
