"""A valid result for any method that aiogram knows, made from the type that it declares."""

import time
from datetime import datetime
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel


def stand_in(kind: Any, params: dict[str, Any], name: str = "") -> Any:
    """The least that passes as `kind`. Where the call names the same field, its value is used."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Annotated:
        return stand_in(arguments[0], params, name)
    if origin in (Union, UnionType):
        choices = [each for each in arguments if each is not NoneType]
        return stand_in(bool if bool in choices else choices[0], params, name)
    if origin is Literal:
        return arguments[0].value if isinstance(arguments[0], Enum) else arguments[0]
    if origin is list:
        return []
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {
            field.alias or key: stand_in(field.annotation, params, key)
            for key, field in kind.model_fields.items()
            if field.is_required() or get_origin(field.annotation) is Literal
        }
    if type(params.get(name)) is kind:
        return params[name]
    plain = {bool: not name, int: 1, float: 1.0, datetime: int(time.time())}
    return plain.get(kind, "https://t.me/+simulated" if "link" in name else "simulated")
