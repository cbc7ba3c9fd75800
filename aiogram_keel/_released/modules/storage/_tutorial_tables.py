"""The tables that storage/tables.py once had. A fork may have deleted the tutorial's."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from aiogram_keel._storage.tables import failure_causes, failures, fsm, jobs, leases, updates


def __getattr__(name: str) -> Any:
    if name.startswith("_") or not find_spec("storage.tutorial_tables"):
        raise AttributeError(name)
    return getattr(import_module("storage.tutorial_tables"), name)
