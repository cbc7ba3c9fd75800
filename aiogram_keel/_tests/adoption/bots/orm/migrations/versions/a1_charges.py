import sqlalchemy as sa
from alembic import op

revision = "a1"
down_revision = None


def upgrade():
    columns = sa.Column("id", sa.Integer, primary_key=True), sa.Column("user_id", sa.BigInteger)
    op.create_table("charges", *columns)
