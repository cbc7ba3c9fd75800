"""Finds the tables that the bot's code declares, in whichever file and on whichever base."""

import importlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import ModuleType

from sqlalchemy import MetaData, Table

ROOT = Path(__file__).parents[2]
# A constraint needs a name if a later migration is to change it.
NAMES = {
    "ix": "ix_%(column_0_label)s",
    "uq": "uq_%(table_name)s_%(column_0_N_name)s",
    "fk": "fk_%(table_name)s_%(column_0_N_name)s_%(referred_table_name)s",
}


def tables_in(modules: Iterable[ModuleType]) -> MetaData:
    found: dict[str, Table] = {}
    for module in modules:
        for value in list(vars(module).values()):
            metadata = (
                getattr(value, "metadata", None) if isinstance(value, type | Table) else value
            )
            for name, table in metadata.tables.items() if isinstance(metadata, MetaData) else ():
                if found.setdefault(name, table) is not table:
                    raise ValueError(f"Two tables are called {name}. Rename one of them.")
    together = MetaData(naming_convention=NAMES)
    for table in found.values():
        table.to_metadata(together)
    return together


def own_modules() -> Iterator[ModuleType]:
    """The loaded modules that are the project's, and not a library's."""
    top = {path.stem for path in ROOT.iterdir()}
    for name, module in list(sys.modules.items()):
        file = name.partition(".")[0] in top and getattr(module, "__file__", None)
        if file and Path(file).is_relative_to(ROOT):
            yield module


def declared_tables() -> MetaData:
    for path in [ROOT / "bot.py", *ROOT.glob("storage/*tables.py"), *ROOT.glob("handlers/**/*.py")]:
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        importlib.import_module(name.removesuffix(".__init__"))
    return tables_in(own_modules())
