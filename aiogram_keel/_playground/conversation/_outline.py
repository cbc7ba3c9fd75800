"""One line for a call: where it went, and what people meet in it besides its text and labels."""

from collections.abc import Iterator
from typing import Any

from ..simulator import Call

SEEN = {"url", "address", "emoji", "phone_number", "name", "show_alert", "can_send_messages"}
COUNTED = {"inline_keyboard": "buttons", "results": "results"}


def outline_of(call: Call) -> str:
    result = call.result[0] if call.result and isinstance(call.result, list) else call.result
    message = result if isinstance(result, dict) and "chat" in result else {}
    chat = message.get("chat") or {"id": call.params.get("chat_id")}
    name = chat.get("title") or chat.get("first_name") or chat["id"]
    parts = [*seen_in(call.params), *seen_in(message.get("entities", []))]
    parts += seen_in(message.get("caption_entities", []))
    if "file" in call.params:
        parts.append(f"file {call.params['file'][0]}")
    if "venue" in message:
        parts.append(f"title {message['venue']['title']}")
    if call.method.startswith("answer") and call.params.get("text"):
        parts.append("a text")
    head = call.method + (f" in {name}" if name else "") + " failed" * (call.result is None)
    return ", ".join([head, *sorted(set(parts))])


def seen_in(value: Any, name: str = "", is_key: bool = False) -> Iterator[str]:
    """`is_key` is for a button below the input field, or above inline results."""
    if name in COUNTED:
        count = sum(len(each) if isinstance(each, list) else 1 for each in value)
        yield f"{COUNTED[name]}: {count}"
    if isinstance(value, dict):
        for key, each in value.items():
            yield from seen_in(each, key, is_key or key in ("keyboard", "button"))
    elif isinstance(value, list):
        for each in value:
            yield from seen_in(each, "", is_key)
    elif is_key and name in ("text", ""):
        yield f"key {value}"
    elif name in SEEN and value:
        yield name if value is True else f"{name} {value}"
