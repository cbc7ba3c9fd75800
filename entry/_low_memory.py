"""LOW_MEMORY=true: builds each of aiogram's models when it is first used, not at import.

aiogram ends its import by building some 400 models, of which a bot uses a few. This file puts that
off. It patches pydantic, so it acts only on the versions that it was tested with.
"""

import importlib
import sys
import threading
from importlib.metadata import version
from typing import Any, Literal, Optional, Union

from pydantic import BaseModel
from pydantic._internal import _mock_val_ser

TESTED = {"aiogram": "3.31.", "pydantic": "2.13."}

building = threading.RLock()  # pydantic's rebuild is not thread-safe, and F filters run in threads
stepped_aside: str | None = None  # why, for the log, which is not set up yet


class BuiltOnUse:
    """Stands for a model's serializer. An object that was parsed inside another model, or
    unpickled, is of a class that was never built, and pydantic-core asks it for the real one."""

    def __init__(self, stand_in: Any) -> None:
        self.stand_in = stand_in

    def __get__(self, instance: object, owner: type[BaseModel]) -> Any:
        if instance is None:
            return self.stand_in
        owner.model_rebuild()
        return owner.__pydantic_serializer__


def import_aiogram_lazily() -> None:
    global stepped_aside
    for name, tested in TESTED.items():
        if not version(name).startswith(tested):
            stepped_aside = f"it was tested with {name} {tested}x, and this is {version(name)}"
            return
    if "aiogram" in sys.modules:
        stepped_aside = "aiogram was imported first. Keep `import entry` at the top of bot.py"
        return

    rebuild = vars(BaseModel)["model_rebuild"].__func__
    set_mocks = _mock_val_ser.set_model_mocks
    names: dict[str, Any] = {"List": list, "Optional": Optional, "Union": Union, "Literal": Literal}

    def is_aiograms(model: type[BaseModel]) -> bool:
        return any(base.__module__.startswith("aiogram.") for base in model.__mro__)

    def put_off(model: type[BaseModel], /, **options: Any) -> Any:
        if "_types_namespace" in options and model.__module__.startswith("aiogram.types."):
            # What the model's file imports only for type checking, any later build can now find.
            if "Message" not in names:
                names.update(options["_types_namespace"])
            lend_names(model, names)
            return None
        return rebuild_safely(model, **options)

    def rebuild_safely(model: type[BaseModel], /, **options: Any) -> Any:
        if depth := options.get("_parent_namespace_depth", 2):
            options["_parent_namespace_depth"] = depth + 1  # this frame
        with building:
            return rebuild(model, **options)

    def set_lazy_mocks(model: type[BaseModel], *args: Any, **options: Any) -> None:
        set_mocks(model, *args, **options)
        if is_aiograms(model):
            stand_in: Any = BuiltOnUse(model.__pydantic_serializer__)
            model.__pydantic_serializer__ = stand_in

    patched: Any = BaseModel
    internals: Any = importlib.import_module("pydantic._internal._model_construction")
    internals.set_model_mocks = set_lazy_mocks
    patched.model_rebuild = classmethod(put_off)
    try:
        importlib.import_module("aiogram")
    finally:
        patched.model_rebuild = classmethod(rebuild_safely)


def lend_names(model: type[BaseModel], names: dict[str, Any]) -> None:
    """Resolve the model's annotations, which is cheap, and leave only its schema for later."""
    from pydantic._internal import _config, _fields, _namespace_utils

    if not model.__pydantic_fields_complete__:
        resolver = _namespace_utils.NsResolver(parent_namespace=names)
        model.__pydantic_fields__, model.__pydantic_extra_info__ = _fields.rebuild_model_fields(
            model,
            config_wrapper=_config.ConfigWrapper(model.model_config, check=False),
            ns_resolver=resolver,
            typevars_map={},
        )
