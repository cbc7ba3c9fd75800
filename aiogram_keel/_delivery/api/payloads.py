"""Reads Telegram's JSON so that no single update, however odd, can stop the others."""

import json
import re
from typing import Any

from aiogram import Bot
from aiogram.types import Update
from aiogram.types.update import UpdateTypeLookupError
from pydantic import ValidationError

from ..._storage.fsm.idle import key_of
from .rich import as_plain_text

GUEST = "guest"  # the destiny of a guest chat's dialogs
MAX_DEPTH = 48  # real updates stay near ten
_MAX_VALUES = 20_000  # real updates have a few thousand at most; each can cost aiogram 3 KB
TOO_LARGE = "too_large"  # the key under which the start of such a body is kept
_QUOTED = ("reply_to_message", "external_reply", "quote", "reply_to_story")
# A NUL or half a surrogate pair cannot be stored. An escaped backslash or a whole pair is fine.
_UNSTORABLE = re.compile(r"\\(?i:\\|ud[89ab]..\\ud[c-f]..|(u0000|ud[89a-f]..))")
STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]')


class Unreadable(Exception):
    """Says which field is at fault, and never what it holds."""


def drop_rich_message(fields: dict[str, Any]) -> dict[str, Any]:
    """Put its plain text in its place."""
    if "rich_message" in fields:
        return as_plain_text(fields.pop("rich_message")) | fields
    return fields


DECODER = json.JSONDecoder(object_hook=drop_rich_message)


def loads(text: str) -> Any:
    if "\\" in text:
        text = _UNSTORABLE.sub(lambda match: "\ufffd" if match[1] else match[0], text)
    try:
        # Without the hook, decoding takes half the time. An escape could hide the name from us.
        is_plain = "rich_message" not in text and "\\u00" not in text
        return json.loads(text) if is_plain else DECODER.decode(text)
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


def excess_of(value: Any) -> str | None:
    """Which limit the value is past, if any."""
    level, count = [value], 0
    for _ in range(MAX_DEPTH):
        count += sum(map(len, level))
        if count > _MAX_VALUES:
            return f"it has over {_MAX_VALUES:,} values"
        level = [
            child
            for item in level
            for child in (item.values() if type(item) is dict else item)
            if type(child) in (dict, list)
        ]
        if not level:
            return None
    return "it is nested too deeply"


def id_of(raw: Any) -> int | None:
    update_id = raw.get("update_id") if isinstance(raw, dict) else None
    return update_id if type(update_id) is int and 0 <= update_id < 2**63 else None


def lane_of(raw: dict[str, Any]) -> str:
    """Updates in one lane run in order: a chat's or, where there is no chat, a user's.

    A guest or business chat can have the id of another, so its lane has more after a slash.
    """
    is_a_job = raw.get("update_id", 0) < 0 and "job" in raw
    if is_a_job and (key := key_of(raw["job"])):
        return lane_named(
            key.chat_id, key.business_connection_id or (key.destiny == GUEST and GUEST)
        )
    if is_a_job or "stopped_message_generation" in raw:  # these wait for no other
        return str(raw["update_id"])
    for kind, event in raw.items():
        match event:
            case {"chat": {"id": int(chat)}} if kind == "guest_message":
                return lane_named(chat, GUEST)
            case {"chat": {"id": int(chat)}}:
                return lane_named(chat, event.get("business_connection_id"))
            case {"message": {"chat": {"id": int(chat)}} as under}:
                return lane_named(chat, under.get("business_connection_id"))
            case {"from": {"id": int(user)}} | {"user": {"id": int(user)}}:
                return str(user)
    return "other"


def lane_named(chat_id: int, place: object) -> str:
    return f"{chat_id}/{place}" if place else str(chat_id)


def parse(raw: dict[str, Any], bot: Bot, text: str = "") -> Update:
    """Given the update's JSON too, it need not walk an update that is too small for the limits."""
    if TOO_LARGE in raw:
        raise Unreadable("it is over 1 MB")
    is_small = 0 < len(text) < _MAX_VALUES and text.count("{") + text.count("[") < MAX_DEPTH
    if not is_small and (excess := excess_of(raw)):
        raise Unreadable(excess)
    while True:
        try:
            update = Update.model_validate(raw, context={"bot": bot})
            update.event_type  # noqa: B018 (aiogram's own check would put the content in a warning)
        except ValidationError as error:
            if not _drop_quoted(raw, error):
                raise Unreadable(f"aiogram cannot read {failing_field(error)}") from None
        except UpdateTypeLookupError:
            raise Unreadable("its type is unknown") from None
        else:
            return update


def _drop_quoted(raw: dict[str, Any], error: ValidationError) -> bool:
    """If the fault is in a message that the update only refers to, leave that out."""
    node = raw
    for depth, name in enumerate(map(str, error.errors(include_input=False)[0]["loc"])):
        if name not in node:  # the name of a union's member
            continue
        part = node[name]
        if name in _QUOTED:
            del node[name]
            return True
        if not isinstance(part, dict):
            break
        if depth and name in ("message", "pinned_message") and part.get("date"):
            # This is how Telegram itself gives a message that the bot cannot access.
            node[name] = {"chat": part.get("chat"), "message_id": part.get("message_id"), "date": 0}
            return True
        node = part
    return False


def failing_field(error: ValidationError) -> str:
    first = error.errors(include_input=False)[0]
    return f"{'.'.join(map(str, first['loc']))} ({first['type']})"
