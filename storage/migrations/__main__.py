"""Writes the migration from the newest schema to tables.py. It touches no real database."""

import sys

from alembic import command
from sqlalchemy import create_engine

from storage.migrations import alembic_config, upgrade

with create_engine("sqlite://").connect() as connection:
    upgrade(connection)
    command.revision(alembic_config(connection), " ".join(sys.argv[1:]), autogenerate=True)
