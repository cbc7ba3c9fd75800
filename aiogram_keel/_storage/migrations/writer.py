"""Writes a migration that applies on SQLite and on PostgreSQL alike.

Alembic compares the code with a scratch SQLite database. Left alone, it would write SQLite's own
spelling of things, so this file corrects what it writes.
"""

import enum
import re
from collections.abc import Iterator
from typing import Any, Literal, TypeGuard

import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import produce_migrations, renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from alembic.runtime.migration import MigrationContext
from sqlalchemy.sql import elements, functions

from ..._project import project
from . import alembic_config, declared, upgrade
from .declared import IS_THEIRS, declared_tables
from .history import APART, USUAL


class Code(ops.MigrateOperation):
    def __init__(self, code: str) -> None:
        self.code = code

    def reverse(self) -> "Code":
        return self


@renderers.dispatch_for(Code)
def render_line(_context: AutogenContext, line: Code) -> str:
    return line.code


def render_item(kind: str, item: Any, context: AutogenContext) -> str | Literal[False]:
    value = getattr(item, "arg", None) if kind == "server_default" else None
    if isinstance(value, elements.True_ | elements.False_):
        return f"sa.{value}()"
    if isinstance(value, functions.now):
        return "sa.func.now()"
    if kind == "type" and is_native_enum(item):  # `create_enum` makes it, as tables can share one
        context.imports.add("from sqlalchemy.dialects import postgresql")
        values = ", ".join(map(repr, item.enums))
        return f"postgresql.ENUM({values}, name={item.name!r}, create_type=False)"
    if kind == "type" and isinstance(item, sa.TypeDecorator):  # its module may change or go
        return f"sa.{item.impl_instance!r}" if type(item).__module__[:10] != "sqlalchemy" else False
    return False


def fill_old_rows(column: sa.Column[Any], table: sa.Table) -> None:
    """A new NOT NULL column needs a value for the rows that exist. `default=` supplies one."""
    value = getattr(table.c[column.name].default, "arg", None)
    if column.nullable or column.server_default:
        return
    if isinstance(value, bool):
        column.server_default = sa.DefaultClause(sa.true() if value else sa.false())
    elif isinstance(value, int | float | str | enum.Enum):
        column.server_default = sa.DefaultClause(getattr(value, "name", None) or str(value))
    else:
        print(f"{table.name}.{column.name} has no default, so this fails if the table has rows.")


def is_native_enum(kind: Any) -> TypeGuard[sa.Enum]:
    return isinstance(kind, sa.Enum) and kind.native_enum


def create_enum(kind: Any) -> Iterator[Code]:
    if is_native_enum(kind):
        values = ", ".join(map(repr, kind.enums))
        yield Code(f"sa.Enum({values}, name={kind.name!r}).create(op.get_bind(), checkfirst=True)")


def on_postgres(statement: str) -> Code:
    return Code(f"if op.get_bind().dialect.name == 'postgresql': op.execute({statement!r})")


def extend_enums(metadata: sa.MetaData) -> Iterator[Code]:
    """PostgreSQL must be told of an enum's new values. SQLite keeps no list, so read the files."""
    scripts = declared.migration_code()
    types = (column.type for table in metadata.tables.values() for column in table.columns)
    for name, values in {kind.name: kind.enums for kind in types if is_native_enum(kind)}.items():
        so_far = "".join(re.findall(rf'Enum\([^)]*name="{name}"|TYPE \W*{name}\b.*', scripts))
        for value in values if so_far else ():
            if not re.search(rf"""["']{re.escape(value)}\\?["']""", so_far):
                yield on_postgres(f"""ALTER TYPE "{name}" ADD VALUE IF NOT EXISTS '{value}'""")


def correct(change: ops.ModifyTableOps, table: sa.Table) -> Iterator[ops.MigrateOperation]:
    for each in change.ops:
        if isinstance(each, ops.AddColumnOp):
            fill_old_rows(each.column, table)
            yield from create_enum(each.column.type)
        elif isinstance(each, ops.DropColumnOp):
            print(
                f"This deletes {table.name}.{each.column_name} and its data. To rename it instead, "
                "put alter_column(..., new_column_name=...) in the migration."
            )
        elif isinstance(each, ops.AlterColumnOp) and (kind := each.modify_type) is not None:
            yield from create_enum(kind)
            if is_native_enum(kind) or not isinstance(kind, sa.String):  # a cast would cut text
                new = kind.compile(sa.URL.create("postgresql").get_dialect()())
                column = f'"{each.column_name}"'
                yield on_postgres(
                    f'ALTER TABLE "{table.name}" ALTER {column} TYPE {new} USING {column}::{new}'
                )
    # SQLite copies a table to alter it, and the copy loses DESC and expressions from its indexes.
    fragile = [
        index
        for index in table.indexes
        if not all(isinstance(part, sa.Column) for part in index.expressions)
        and index.name not in [getattr(each, "index_name", None) for each in change.ops]
    ]
    yield from (Code(f"op.drop_index({str(index.name)!r}, if_exists=True)") for index in fragile)
    yield change
    yield from map(ops.CreateIndexOp.from_index, fragile)


def is_declared(table: Any, _name: Any, kind: str, is_stored: bool, model: Any) -> bool:
    """A table is never dropped for lack of a model: that may just not have been imported."""
    return kind != "table" or not ((is_stored and model is None) or table.info.get(IS_THEIRS))


def differences(connection: sa.Connection, metadata: sa.MetaData) -> list[Any]:
    context = MigrationContext.configure(connection, opts={"include_object": is_declared})
    changes = produce_migrations(context, metadata).upgrade_ops
    return list(changes.as_diffs()) if changes else []


def allow_existing(change: Any) -> None:
    """A bot that has moved here may have made the tables of its own base with `create_all`."""
    for each in getattr(change, "ops", [change]):
        each.if_not_exists = True


def write_migration(name: str) -> str | None:
    """Return what is wrong, if nothing was written."""
    if not name.strip():
        return 'Say what changed, as in: make migration NAME="Add users"'
    try:
        metadata = declared_tables()
    except ValueError as error:
        return str(error)

    def rewrite(_context: Any, _revision: Any, scripts: list[Any]) -> None:
        changes = scripts[0].upgrade_ops
        found, changes.ops = changes.ops, list(new_values)
        for each in found:
            if each.table_name not in {*altered, *declared.own_metadata().tables}:
                allow_existing(each)
            if isinstance(each, ops.CreateTableOp):
                for column in metadata.tables[each.table_name].columns:
                    changes.ops += create_enum(column.type)
            if isinstance(each, ops.ModifyTableOps) and each.table_name in altered:
                changes.ops += correct(each, metadata.tables[each.table_name])
            else:
                changes.ops.append(each)

    with sa.create_engine("sqlite://").connect() as connection:
        upgrade(connection)
        stored = set(sa.inspect(connection).get_table_names())
        for table in sorted(stored - {*metadata.tables, *declared.first_tables(), USUAL, APART}):
            print(f"No model declares {table}, so it stays. To delete it, use op.drop_table.")
        new_values = list(extend_enums(metadata))
        if not (new_values or differences(connection, metadata)):
            return "No table has changed. A model must be under handlers/, or imported by bot.py."
        altered = stored & metadata.tables.keys()
        config = alembic_config(connection)
        config.attributes.update(
            target_metadata=metadata, render_item=render_item, include_object=is_declared
        )
        where: Any = {"head": "heads", "version_path": project().migrations}  # after every branch
        command.revision(config, name, True, process_revision_directives=rewrite, **where)
    return None
