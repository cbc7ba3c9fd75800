"""storage/tables.py finds the tutorial's tables here, as may a fork's copy of one of its files."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("_") or not find_spec("storage.tutorial_tables"):
        raise AttributeError(name)
    return getattr(import_module("storage.tutorial_tables"), name)
