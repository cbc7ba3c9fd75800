"""Tells this bot's tables and Alembic history from those that the database had before it."""

from sqlalchemy import Connection, inspect, text

from ..._errors import SetupError
from ..._project import project
from ..tables import metadata
from .declared import first_tables, has_own_alembic, own_metadata

USUAL, APART = "alembic_version", "bot_alembic_version"
INBOX_COLUMNS = {"bot_id", "update_id", "checksum", "claimed_until"}


def version_table(connection: Connection) -> str:
    """Alembic's usual table is left to anyone else who uses the database, or is about to."""
    found = inspect(connection)
    names = set(found.get_table_names())
    if APART in names:
        return APART
    if {USUAL, "updates"} <= names:
        is_ours = {column["name"] for column in found.get_columns("updates")} >= INBOX_COLUMNS
        return USUAL if is_ours else APART
    return APART if names or not project().migrations or has_own_alembic() else USUAL


def require_free_names(connection: Connection) -> None:
    """Before the first migration."""
    found = inspect(connection)
    ours = first_tables().union(metadata.tables)
    fold = str.lower if connection.dialect.name == "sqlite" else str
    names = [*found.get_table_names(), *found.get_view_names()]
    names += [] if fold is str.lower else found.get_materialized_view_names()
    if taken := sorted(name for name in names if fold(name) in ours):
        raise SetupError(
            f"DATABASE_URL already has a table that the bot needs for itself: {', '.join(taken)}. "
            "Nothing was changed. Rename yours, in the database and in your code, or use another."
        )


def missing_schema(connection: Connection) -> str | None:
    schema = project().schema
    return schema if schema and not inspect(connection).has_schema(schema) else None


def require_rights(connection: Connection, must_migrate: bool) -> None:
    """On PostgreSQL. A SQLite file's rights are the file system's."""
    if connection.dialect.name == "sqlite":
        return
    if connection.scalar(text("SHOW transaction_read_only")) == "on":
        raise ReadOnly("the database is read-only, as a standby is")
    may_create = text("SELECT has_schema_privilege(current_schema(), 'CREATE')")
    schema = project().schema or "public"
    if missing_schema(connection):
        if not connection.scalar(
            text("SELECT has_database_privilege(current_database(), 'CREATE')")
        ):
            raise SetupError(
                f"DATABASE_URL's role may not create the schema {schema}. As the database's "
                f"owner, run: CREATE SCHEMA {schema} AUTHORIZATION that role."
            )
    elif must_migrate and not connection.scalar(may_create):
        raise SetupError(
            "DATABASE_URL's role cannot create the bot's tables. "
            f"As the database's owner, run: GRANT USAGE, CREATE ON SCHEMA {schema} TO that role."
        )
    lacks = text("""
        SELECT min(name) FROM unnest(CAST(:names AS text[])) AS name,
            unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS needed
        WHERE NOT has_table_privilege(to_regclass(name), needed)
            OR NOT has_sequence_privilege(to_regclass(name || '_id_seq'), 'USAGE, UPDATE')
    """)
    names = [*metadata.tables, *first_tables().intersection(own_metadata().tables)]
    if table := connection.scalar(lacks, {"names": names}):
        raise SetupError(
            f"DATABASE_URL's role cannot write to the table {table}. As its owner, run: "
            f"GRANT ALL ON ALL TABLES IN SCHEMA {schema} TO that role, and the same for SEQUENCES."
        )


class ReadOnly(OSError):
    """It counts as an outage, since a failover can end it."""


def find_open_tables(connection: Connection) -> tuple[list[str], list[str]]:
    """The tables that a public role can reach, and those roles. Supabase's public key has two."""
    query = text("""
        SELECT CAST(CAST(t.oid AS regclass) AS text) AS name, n.nspname AS schema, role
        FROM pg_class t JOIN pg_namespace n ON n.oid = t.relnamespace, (
            SELECT CAST(rolname AS text) FROM pg_roles WHERE rolname IN ('anon', 'authenticated')
            UNION SELECT 'public'
        ) AS roles (role)
        WHERE t.oid IN (SELECT to_regclass(quote_ident(x)) FROM unnest(CAST(:names AS text[])) x)
            AND NOT t.relrowsecurity AND has_schema_privilege(role, t.relnamespace, 'USAGE')
            AND has_table_privilege(role, t.oid, 'SELECT, INSERT, UPDATE, DELETE')
    """)
    rows = connection.execute(query, {"names": [*metadata.tables, *own_metadata().tables]}).all()
    return sorted({f"{row.schema}.{row.name}" for row in rows}), sorted({row.role for row in rows})
