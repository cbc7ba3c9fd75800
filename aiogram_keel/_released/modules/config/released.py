"""For the bot's own files that stand for an old module, or have lost a name to the library."""

import runpy
import sys
from importlib import import_module, machinery, util
from pathlib import Path
from typing import Any


def stand_in(file: str, name: str) -> None:
    """Load the old package in the place of `file`. A fork may have left its own files in it."""
    old = Path(file).with_suffix("")
    spec: Any = machinery.PathFinder.find_spec(old.name, [str(Path(__file__).parents[1])])
    spec.submodule_search_locations.append(str(old))
    sys.modules[old.name] = util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[old.name])
    if name == "__main__":
        runpy.run_module(old.name, run_name=name)


def __getattr__(name: str) -> Any:
    for home in ("aiogram_keel._settings.model", "aiogram_keel._alerts") * (name[0] != "_"):
        if hasattr(module := import_module(home), name):
            return getattr(module, name)
    raise AttributeError(name)
