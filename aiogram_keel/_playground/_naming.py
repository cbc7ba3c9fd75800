"""Short names, in a trace, for values, filters, places in the source, and failures."""

import inspect
import linecache
import operator
import re
import reprlib
import sys
import traceback
from datetime import date
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from aiogram.dispatcher.event.handler import FilterObject
from aiogram.exceptions import TelegramAPIError
from aiogram.filters import Command, CommandObject
from aiogram.filters.callback_data import CallbackQueryFilter
from aiogram.fsm.state import State
from aiogram.types import Chat, PhotoSize, User
from magic_filter import MagicFilter

from .._delivery.api.facts import LIBRARIES
from .._depend import name_of
from .._errors import SetupError
from .._project import is_ours, project

HINTS = {
    "no such (table|column)|has no column named": 'Run: make migration NAME="what changed"',
    "chat not found": "The simulator knows only its own chats. Its admin's id is 900, "
    "and `settings.admin_ids` has it.",
}
SIGNS = {operator.eq: "==", operator.ne: "!=", operator.lt: "<", operator.le: "<="}
SIGNS |= {operator.gt: ">", operator.ge: ">="}


def brief(value: object) -> str:
    match value:
        case User() | Chat():
            return f"{value.full_name} ({value.id})"
        case PhotoSize():
            return f"{value.width} × {value.height}"
        case CommandObject():
            return reprlib.repr(value.text)
        case MagicFilter():
            return expression(value)
        case FilterObject():
            return filter_name(value)
        case State():
            return str(value.state)
        case list() | tuple() | set() | frozenset():
            items = list(value)
            return f"[{', '.join(map(brief, items[:8]))}{', …' if items[8:] else ''}]"
        case None | str() | int() | float():
            return reprlib.repr(getattr(value, "value", value))
        case date():
            return str(value)
    return getattr(value, "pattern", None) or getattr(value, "__name__", type(value).__name__)


def expression(magic: MagicFilter) -> str:
    """An `F` filter, much as it was written."""
    text = "F"
    for step in magic._operations:
        each: Any = step
        arguments = [*map(brief, getattr(each, "args", ()))]
        arguments += [f"{key}={brief(v)}" for key, v in getattr(each, "kwargs", {}).items()]
        match type(step).__name__.removeprefix("Important").removesuffix("Operation"):
            case "GetAttribute":
                text += f".{each.name}"
            case "Call":
                text += f"({', '.join(arguments)})"
            case "GetItem":
                text += f"[{brief(each.key)}]"
            case "Selector":
                text += f"[{brief(each.inner)}]"
            case "Comparator":
                text += f" {SIGNS.get(each.comparator, '?')} {brief(each.right)}"
            case "Combination":
                name = name_of(each.combinator).strip("_").removesuffix("_op")
                sign = {"and": "&", "or": "|"}.get(name, name)
                text = f"({text}) {sign} ({brief(each.right)})"
            case "Function" if each.function is operator.not_:
                text = f"~({text})" if " " in text else f"~{text}"
            case "Function" if isinstance(getattr(each.function, "__self__", None), re.Pattern):
                text += f".regexp({each.function.__self__.pattern!r})"
            case "Function" if name_of(each.function).endswith("_op"):
                name = name_of(each.function).removesuffix("_op")
                text += f".{'in_' if name == 'in' else name}({', '.join(arguments)})"
            case "Function":
                text += f".func({', '.join([name_of(each.function), *arguments])})"
            case "AsFilterResult":
                text += f".as_({each.name!r})"
            case other:
                text += f".{other.lower()}(…)"
    return text


def filter_name(item: FilterObject) -> str:
    callback = item.callback
    if item.magic is not None:
        return expression(item.magic)
    if isinstance(callback, State):
        return brief(callback)
    if inspect.isroutine(callback):
        is_lambda = name_of(callback) == "<lambda>"
        return f"the lambda at {place_of(callback)}" if is_lambda else name_of(callback)
    if isinstance(callback, Command):
        arguments: Any = [getattr(name, "pattern", name) for name in callback.commands]
    elif isinstance(callback, CallbackQueryFilter):
        arguments = [callback.callback_data, *([] if callback.rule is None else [callback.rule])]
    else:
        slots = (getattr(callback, name, None) for name in getattr(callback, "__slots__", ()))
        arguments = [*getattr(callback, "__dict__", {}).values(), *slots]
    name = {"_InvertFilter": "~", "_AndFilter": "and_f", "_OrFilter": "or_f"}
    return f"{name.get(name_of(callback), name_of(callback))}({', '.join(map(brief, arguments))})"


@cache
def short_path(filename: str) -> str:
    path, root = Path(filename), project().root
    inside = path.is_relative_to(root) and not is_a_librarys(filename)
    return path.relative_to(root).as_posix() if inside else path.name


@cache
def is_a_librarys(filename: str) -> bool:
    homes = (home for home in LIBRARIES if not project().root.is_relative_to(home))
    is_installed = any(map(Path(filename).is_relative_to, homes))
    return filename.startswith("<") or is_installed or is_ours(filename)


def owners_modules() -> list[ModuleType]:
    files = ((m, getattr(m, "__dict__", {}).get("__file__")) for m in list(sys.modules.values()))
    return [module for module, file in files if isinstance(file, str) and not is_a_librarys(file)]


def place_of(function: Any) -> str:
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    return f"{short_path(code.co_filename)}:{code.co_firstlineno}" if code else ""


def describe_failure(error: BaseException) -> dict[str, str]:
    """Its message, and the deepest line of the user's own code that it passed through."""
    message = error.message if isinstance(error, TelegramAPIError) else str(error)
    message += "".join(f"\n{hint}" for sign, hint in HINTS.items() if re.search(sign, message))
    failure = {"error": type(error).__name__, "message": message[:2000], "place": "", "line": ""}
    if isinstance(error, SyntaxError) and error.filename:
        place = f"{short_path(error.filename)}:{error.lineno}"
        return failure | {"message": error.msg, "place": place, "line": (error.text or "").strip()}
    if at := getattr(error, "misspelt_at", None):
        line = linecache.getline(*at).strip()
        return failure | {"place": f"{short_path(at[0])}:{at[1]}", "line": line}
    frames = traceback.extract_tb(error.__traceback__)
    # Where it was when it was stopped, or the migration that has failed.
    if isinstance(error, TimeoutError | SetupError) and error.__context__:
        frames += traceback.extract_tb(error.__context__.__traceback__)
    for frame in frames:
        path = short_path(frame.filename)
        passes_on = frame is not frames[-1] and "await handler(" in (frame.line or "")
        if not (is_a_librarys(frame.filename) or passes_on):
            failure |= {"place": f"{path}:{frame.lineno}", "line": frame.line or ""}
    return failure
