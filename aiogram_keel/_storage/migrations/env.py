"""Alembic runs this file, on the connection and with the options that it was given."""

from functools import partial

from alembic import context

from aiogram_keel._storage.migrations.transaction import autocommit_block

context.configure(
    render_as_batch=True,  # SQLite alters a table by copying it
    **context.config.attributes,
)
vars(context.get_context())["autocommit_block"] = partial(autocommit_block, context.get_bind())
context.run_migrations()
