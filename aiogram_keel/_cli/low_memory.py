"""LOW_MEMORY=true: builds each of aiogram's models when it is first used, not at import.

Importing aiogram builds a validator and a serializer for each of some 600 types and methods, of
which a bot uses a few. This file puts that off. It patches pydantic, so it acts only on the
versions that it was tested with.
"""

import importlib
import sys
import threading
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel

TESTED = {"aiogram": "3.31.", "pydantic": "2.13."}

building = threading.RLock()  # pydantic's rebuild is not thread-safe, and F filters run in threads
stepped_aside: str | None = None  # why, for the log, which is not set up yet


class BuiltOnUse:
    """Stands for a model's serializer.

    An object that was parsed inside another model, or unpickled, is of a class that was never
    built. pydantic-core asks the object for its serializer, and takes no stand-in.
    """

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
        stepped_aside = "aiogram was imported first. Keep `import config` at the top of bot.py"
        return

    construction: Any = importlib.import_module("pydantic._internal._model_construction")
    base: Any = BaseModel
    complete, set_mocks = construction.complete_model_class, construction.set_model_mocks
    rebuild = vars(BaseModel)["model_rebuild"].__func__

    def set_lazy_mocks(model: type[BaseModel], *args: Any) -> None:
        set_mocks(model, *args)
        if any(each.__module__.startswith("aiogram.") for each in model.__mro__):
            stand_in: Any = BuiltOnUse(model.__pydantic_serializer__)
            model.__pydantic_serializer__ = stand_in

    def put_off_method(model: type[BaseModel], *args: Any, **options: Any) -> Any:
        if model.__module__.startswith("aiogram.methods.") and model.__pydantic_fields_complete__:
            return set_lazy_mocks(model)
        return complete(model, *args, **options)

    def put_off_type(model: type[BaseModel], /, **options: Any) -> Any:
        if names := options.get("_types_namespace"):
            return resolve_annotations(model, names)
        return rebuild_safely(model, **options)

    def rebuild_safely(model: type[BaseModel], /, **options: Any) -> Any:
        if depth := options.get("_parent_namespace_depth", 2):
            options["_parent_namespace_depth"] = depth + 1  # for this frame
        with building:
            return rebuild(model, **options)

    construction.set_model_mocks = set_lazy_mocks
    construction.complete_model_class = put_off_method
    base.model_rebuild = classmethod(put_off_type)
    try:
        importlib.import_module("aiogram")
    finally:
        construction.complete_model_class = complete
        base.model_rebuild = classmethod(rebuild_safely)


def resolve_annotations(model: type[BaseModel], names: dict[str, Any]) -> None:
    """This is cheap, and it lets any later build, also a subclass's, do without aiogram's names."""
    from pydantic._internal import _config, _fields, _namespace_utils

    if not model.__pydantic_fields_complete__:
        model.__pydantic_fields__, model.__pydantic_extra_info__ = _fields.rebuild_model_fields(
            model,
            config_wrapper=_config.ConfigWrapper(model.model_config, check=False),
            ns_resolver=_namespace_utils.NsResolver(parent_namespace=names),
            typevars_map={},
        )
