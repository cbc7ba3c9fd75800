"""Finds the tables that the bot's code declares, in whichever file and on whichever base."""

import importlib
import re
import sys
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from types import ModuleType

from sqlalchemy import MetaData, Table

from storage import tables

ROOT = Path(__file__).parents[3]
FOLDER = ROOT / "storage" / "migrations"
IS_THEIRS = "is_migrated_elsewhere"  # such a table is there only for foreign keys to refer to
TUTORIALS = {"checkins", "scores", "throws"}
NOT_THE_BOTS = ("tests.", "examples.")
# A constraint needs a name if a later migration is to change it.
NAMES = {
    "ix": "ix_%(column_0_label)s",
    "uq": "uq_%(table_name)s_%(column_0_N_name)s",
    "fk": "fk_%(table_name)s_%(column_0_N_name)s_%(referred_table_name)s",
}


def has_own_alembic() -> bool:
    """Whether the project has brought a history of its own, beside storage/migrations."""
    files = (path for path in (ROOT / "alembic.ini", ROOT / "pyproject.toml") if path.is_file())
    places = (
        re.findall(r"(?m)^script_location\s*=(.*)", path.read_text("utf-8")) for path in files
    )
    folders = (re.sub(r"""%\(here\)s/|[\s"']""", "", place) for each in places for place in each)
    return any(ROOT / folder.replace(":", "/") != FOLDER for folder in folders)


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
        table.to_metadata(together).info[IS_THEIRS] = table.metadata in left_out
    return together


def own_modules() -> Iterator[ModuleType]:
    """The loaded modules that are the project's, and not a library's."""
    top = {path.stem for path in ROOT.iterdir()}
    for name, module in list(sys.modules.items()):
        file = name.partition(".")[0] in top and getattr(module, "__file__", None)
        if file and Path(file).is_relative_to(ROOT):
            yield module


def migrated_elsewhere() -> list[MetaData]:
    """The loaded bases that the project's own Alembic history sees to."""
    if not has_own_alembic():
        return []
    scripts = (path.read_text("utf-8") for path in FOLDER.glob("versions/*.py"))
    ours = set(re.findall(r"""create_table\(\s*["'](\w+)""", "".join(scripts))) - TUTORIALS
    modules = (each for each in own_modules() if not each.__name__.startswith(NOT_THE_BOTS))
    others = (each for each in metadata_in(modules) if each is not tables.metadata)
    return [each for each in others if ours.isdisjoint(each.tables)]


def declared_tables() -> MetaData:
    for path in [ROOT / "bot.py", *ROOT.glob("storage/*tables.py"), *ROOT.glob("handlers/**/*.py")]:
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        importlib.import_module(name.removesuffix(".__init__"))
    return tables_in(own_modules(), migrated_elsewhere())
