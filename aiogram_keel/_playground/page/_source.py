"""Writes Python statements as `ruff format` would leave them. Any text stays a literal."""

import base64
import itertools
import unicodedata
from collections.abc import Iterator
from typing import Any

from ..conversation import AnyOrder, Like

LINE = 100
INDENT = " " * 4


class Code(str):
    """An expression, which is written as it is."""


def width(text: str) -> int:
    """At least what ruff counts. A line that is near the limit is marked to be left alone."""
    return sum(1 if letter.isascii() or is_narrow(letter) else 2 for letter in text)


def is_narrow(letter: str) -> bool:
    return (
        unicodedata.category(letter)[0] in "LP" and unicodedata.east_asian_width(letter) not in "WF"
    )


def parts_of(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Like):
        return value.pieces
    return value.items if isinstance(value, AnyOrder) else ()


def python_for(argument: Any, who: str) -> Any:
    """An argument of a step, as a saved test spells it."""
    match argument:
        case {"name": name}:
            return Code(name)
        case {"topic": name}:
            more = [f"world.{who}.chat"] * argument["is_private"]
            more += [f"nth={argument['nth']}"] * (argument["nth"] >= 0)
            return Code(f"world.topic({', '.join([literal(name), *more])})")
        case {"own_chat": _}:
            return Code(f"world.{who}.chat")
        case {"bytes": content}:
            return base64.b64decode(content)
        case {"link": place}:
            return Code(f"list(world.telegram.invoice_links)[{place}]")
        case {"message": place}:
            chat = python_for(argument.get("chat", ""), who)
            return Code(f"world.{who}.sees({chat}).messages[{place}]")
        case list():
            return [python_for(each, who) for each in argument]
    return argument


def literal(value: Any, quote: str = "") -> str:
    if isinstance(value, Code):
        return value
    if value is ...:
        return "..."
    if parts := parts_of(value):
        return f"{type(value).__name__}({', '.join(map(literal, parts))})"
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in value.items()) + "}"
    if not isinstance(value, str | bytes):
        return repr(value)
    text = value.decode("latin-1") if isinstance(value, bytes) else value
    quote = quote or ("'" if text.count('"') > text.count("'") else '"')
    spell = ascii if isinstance(value, bytes) else repr
    letters = (f"\\{quote}" if each == quote else spell(each)[1:-1] for each in text)
    return f"{'b' * isinstance(value, bytes)}{quote}{''.join(letters)}{quote}"


def pieces(value: str | bytes, room: int) -> Iterator[str]:
    start = 0
    while start < len(value):
        size = room
        while size > 1 and width(literal(value[start : start + size])) > room:
            size -= 1
        yield literal(value[start : start + size])
        start += size


def item_lines(value: Any, indent: str, prefix: str = "", end: str = ",") -> list[str]:
    """One item of a bracket that has been opened up."""
    line = f"{indent}{prefix}{literal(value)}{end}"
    if width(line) <= LINE or isinstance(value, Code):
        return [line]
    if parts := parts_of(value):
        inner = (item_lines(each, indent + INDENT) for each in parts)
        name = type(value).__name__
        return [f"{indent}{prefix}{name}(", *itertools.chain(*inner), f"{indent}){end}"]
    if isinstance(value, list):
        inner = (item_lines(each, indent + INDENT) for each in value)
        return [f"{indent}{prefix}[", *itertools.chain(*inner), f"{indent}]{end}"]
    if isinstance(value, dict):
        inner = (item_lines(v, indent + INDENT, f"{literal(k)}: ") for k, v in value.items())
        return [f"{indent}{prefix}{{", *itertools.chain(*inner), f"{indent}}}{end}"]
    if not isinstance(value, str | bytes):
        return [line]
    inner_lines = [indent + INDENT + each for each in pieces(value, LINE - len(indent) - 4)]
    return [f"{indent}{prefix}(", *inner_lines, f"{indent}){end}"]


def left_alone(lines: list[str]) -> list[str]:
    """How wide ruff takes a rare character to be is its own secret, so it gets no say there."""
    is_plain = all(line.isascii() for line in lines) and not any(x.endswith("(") for x in lines[1:])
    return (
        lines if is_plain and "= (" not in lines[0] else [*lines[:-1], f"{lines[-1]}  # fmt: skip"]
    )


def call(head: str, args: list[Any], options: dict[str, Any]) -> list[str]:
    items = [("", each) for each in args] + [(f"{name}=", each) for name, each in options.items()]
    line = f"{INDENT}{head}({', '.join(prefix + literal(each) for prefix, each in items)})"
    if width(line) <= LINE:
        return [line]
    inner = (item_lines(each, 2 * INDENT, prefix) for prefix, each in items)
    return left_alone([f"{INDENT}{head}(", *itertools.chain(*inner), f"{INDENT})"])


def statement(head: str, value: Any) -> list[str]:
    """`head` ends in = or ==."""
    lines = item_lines(value, INDENT, f"{head} ", end="")
    return left_alone(lines) if lines[1:] else lines
