"""Reads Telegram's JSON so that no single update, however odd, can stop the others."""

import json
import re
from typing import Any

from aiogram import Bot
from aiogram.types import Update
from aiogram.types.update import UpdateTypeLookupError
from pydantic import ValidationError

MAX_DEPTH = 48  # real updates stay near ten
STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]')


class Unreadable(Exception):
    """Says which field is at fault, and never what it holds."""


def drop_rich_message(fields: dict[str, Any]) -> dict[str, Any]:
    # aiogram takes twenty times longer for each nested style in one, and blocks the loop.
    fields.pop("rich_message", None)
    return fields


DECODER = json.JSONDecoder(object_hook=drop_rich_message)


def loads(text: str) -> Any:
    try:
        return DECODER.decode(text)
    except RecursionError:
        return DECODER.decode(cut_off_depths(text))


def cut_off_depths(text: str) -> str:
    """Put null for what is nested past any use. The update is still too deep, but can be named."""
    kept, depth, start = [], 0, 0
    for token in STRING_OR_BRACKET.finditer(text):
        if token[0] in "[{":
            depth += 1
            if depth == 2 * MAX_DEPTH:
                kept.append(text[start : token.start()] + "null")
                start = len(text)
        elif token[0] in "]}":
            if depth == 2 * MAX_DEPTH:
                start = token.end()
            depth -= 1
    return "".join(kept) + text[start:]


def is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_DEPTH):
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [child for each in children for child in each if isinstance(child, dict | list)]
        if not level:
            return False
    return True


def id_of(raw: Any) -> int | None:
    update_id = raw.get("update_id") if isinstance(raw, dict) else None
    return update_id if type(update_id) is int and 0 <= update_id < 2**63 else None


def lane_of(raw: dict[str, Any]) -> str:
    """Updates in one lane run in order: a chat's or, where there is no chat, a user's."""
    for event in raw.values():
        match event:
            case (
                {"chat": {"id": int(owner)}}
                | {"message": {"chat": {"id": int(owner)}}}
                | {"from": {"id": int(owner)}}
                | {"user": {"id": int(owner)}}
            ):
                return str(owner)
    return "other"


def parse(raw: dict[str, Any], bot: Bot) -> Update:
    if is_too_deep(raw):
        raise Unreadable("it is nested too deeply")
    try:
        update = Update.model_validate(raw, context={"bot": bot})
        update.event_type  # noqa: B018 (aiogram's own check would put the content in a warning)
    except ValidationError as error:
        raise Unreadable(f"aiogram cannot read {failing_field(error)}") from None
    except UpdateTypeLookupError:
        raise Unreadable("its type is unknown") from None
    return update


def failing_field(error: ValidationError) -> str:
    first = error.errors(include_input=False)[0]
    return f"{'.'.join(map(str, first['loc']))} ({first['type']})"
