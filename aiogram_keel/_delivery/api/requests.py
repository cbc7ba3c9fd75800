"""Turns a call into what goes over the wire, or into the database until it is sent."""

import base64
import json
from datetime import datetime, timedelta
from enum import Enum
from functools import cache
from typing import Any

from aiogram import Bot, methods
from aiogram.client.default import Default
from aiogram.methods import TelegramMethod
from aiogram.types import BufferedInputFile, InputFile
from pydantic import BaseModel

Files = dict[str, InputFile]
SCALARS = {str, int, bool, float, type(None)}


def encode(method: TelegramMethod[Any], bot: Bot) -> tuple[dict[str, Any], Files]:
    """As aiogram does, without the slow `model_dump`. But an empty text stays, as it can erase."""
    files: Files = {}
    return plain(method, bot, files), files


def plain(value: Any, bot: Bot, files: Files) -> Any:
    if type(value) in SCALARS:
        return value
    if isinstance(value, Default):
        return plain(bot.default[value.name], bot, files)
    if isinstance(value, BaseModel):
        value = vars(value) | (value.model_extra or {})
    match value:
        case dict():
            return {
                name: each
                for name, item in value.items()
                if item is not None and (each := plain(item, bot, files)) is not None
            }
        case list() | tuple():
            return [each for item in value if (each := plain(item, bot, files)) is not None]
        case InputFile():
            files[name := f"upload{len(files)}"] = value
            return f"attach://{name}"
        case Enum():
            return plain(value.value, bot, files)
        case timedelta():
            return plain(datetime.now() + value, bot, files)
        case datetime():
            return round(value.timestamp())
    return value


async def freeze(method: TelegramMethod[Any], bot: Bot) -> dict[str, Any]:
    """As JSON, with the content of its files."""
    params, files = encode(method, bot)
    contents = {}
    for name, file in files.items():
        content = b"".join([chunk async for chunk in file.read(bot)])
        contents[f"attach://{name}"] = [file.filename or name, base64.b64encode(content).decode()]
    return {"method": method.__api_method__, "params": params, "files": contents}


def thaw(frozen: dict[str, Any]) -> TelegramMethod[Any]:
    def with_files(fields: dict[str, Any]) -> dict[str, Any]:
        for name, value in fields.items():
            if isinstance(value, str) and name not in ("text", "caption") and value in files:
                fields[name] = BufferedInputFile(base64.b64decode(files[value][1]), files[value][0])
        return fields

    files, kind = frozen["files"], method_classes()[frozen["method"].lower()]
    params = json.loads(json.dumps(frozen["params"]), object_hook=with_files)
    # Defaults were filled in when it was frozen, so what is absent now must stay absent.
    return kind.model_construct(**dict.fromkeys(kind.model_fields) | params)


@cache
def method_classes() -> dict[str, type[TelegramMethod[Any]]]:
    """Each method that aiogram knows, by its name in lower case."""
    every = (getattr(methods, name) for name in methods.__all__)
    named = ((getattr(kind, "__api_method__", None), kind) for kind in every)
    return {name.lower(): kind for name, kind in named if isinstance(name, str)}
