"""Alembic runs this file, on the connection and with the options that it was given."""

from alembic import context

context.configure(
    render_as_batch=True,  # SQLite alters a table by copying it
    **context.config.attributes,
)
context.run_migrations()
