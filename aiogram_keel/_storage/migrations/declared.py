"""Finds the tables that the bot's code declares, in whichever file and on whichever base."""

import importlib
import re
import sys
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import cast

from sqlalchemy import MetaData, Table

from ..._project import LIBRARY, is_ours, project, resolve
from .. import tables

FOLDER = Path(__file__).parent
IS_THEIRS = "is_migrated_elsewhere"  # such a table is there only for foreign keys to refer to
# A constraint needs a name if a later migration is to change it.
NAMES = {
    "ix": "ix_%(column_0_label)s",
    "uq": "uq_%(table_name)s_%(column_0_N_name)s",
    "fk": "fk_%(table_name)s_%(column_0_N_name)s_%(referred_table_name)s",
}


def version_folders() -> list[Path]:
    """The library's revisions and the project's make one graph. The first one is the project's."""
    return [FOLDER / "versions", project().migrations or FOLDER / "baseline"]


def migration_code(pattern: str = "*.py") -> str:
    paths = (path for folder in version_folders() for path in folder.glob(pattern))
    return "".join(path.read_text("utf-8") for path in paths)


def tables_made_in(code: str) -> set[str]:
    return set(re.findall(r"""create_table\(\s*["'](\w+)""", code))


def first_tables() -> set[str]:
    """Every migrated database has had these, also where a later migration has dropped them."""
    return tables_made_in(migration_code("13cd7c78f292_*.py"))


def own_metadata() -> MetaData:
    name = project().metadata
    return cast(MetaData, resolve(name)) if name else MetaData()


def has_own_alembic() -> bool:
    """Whether the project has brought a history of its own, beside the one that we apply."""
    root, ours = project().root, version_folders()[1].parent
    files = (path for path in (root / "alembic.ini", root / "pyproject.toml") if path.is_file())
    places = (
        re.findall(r"(?m)^script_location\s*=(.*)", path.read_text("utf-8")) for path in files
    )
    folders = (re.sub(r"""%\(here\)s/|[\s"']""", "", place) for each in places for place in each)
    return any(root / folder.replace(":", "/") != ours for folder in folders)


def metadata_in(modules: Iterable[ModuleType]) -> list[MetaData]:
    values = (value for module in modules for value in list(vars(module).values()))
    found = (getattr(v, "metadata", None) if isinstance(v, type | Table) else v for v in values)
    return list(dict.fromkeys(each for each in found if isinstance(each, MetaData)))


def tables_in(modules: Iterable[ModuleType], left_out: Container[MetaData] = ()) -> MetaData:
    found: dict[str, Table] = {}
    for metadata in metadata_in(modules):
        for name, table in metadata.tables.items():
            if found.setdefault(name, table) is not table:
                raise ValueError(f"Two tables are called {name}. Rename one of them.")
    together = MetaData(naming_convention=NAMES)
    for table in found.values():
        copy = table.to_metadata(together)
        copy.info = copy.info | ({IS_THEIRS: True} if table.metadata in left_out else {})
    return together


def own_modules() -> Iterator[ModuleType]:
    """The loaded modules that are the project's, and not a library's."""
    root = project().root
    top = {path.stem for path in root.iterdir()} - {LIBRARY.name}
    for name, module in list(sys.modules.items()):
        file = name.partition(".")[0] in top and getattr(module, "__file__", None)
        if file and Path(file).is_relative_to(root) and not is_ours(file):
            yield module


def migrated_elsewhere() -> list[MetaData]:
    """The loaded bases that the project's own Alembic history sees to."""
    if not has_own_alembic():
        return []
    ours = tables_made_in(migration_code()) - first_tables()
    apart = ("tests.", f"{Path(project().examples or '').name}.")
    modules = (each for each in own_modules() if not each.__name__.startswith(apart))
    others = (each for each in metadata_in(modules) if each is not own_metadata())
    return [each for each in others if ours.isdisjoint(each.tables)]


def declared_tables() -> MetaData:
    root = project().root
    models = (path for pattern in project().models for path in root.glob(pattern))
    for path in filter(None, [project().script, *models]):
        name = ".".join(path.relative_to(root).with_suffix("").parts)
        importlib.import_module(name.removesuffix(".__init__"))
    return tables_in([tables, *own_modules()], migrated_elsewhere())
