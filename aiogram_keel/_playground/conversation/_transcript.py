"""A conversation as text, for the report of a test that failed."""

import textwrap

from ..simulator import Json, Simulator
from ._answers import HOUSEKEEPING, Shown, describe_call, describe_message

MAX_LINES = 60


def describe_update(update: Json) -> str:
    kind, event = next((k, v) for k, v in update.items() if k != "update_id")
    try:
        chat = event.get("chat") or event.get("message", {}).get("chat") or {}
        who = event.get("from", {}).get("first_name", "Someone")
        who += f" in {chat['title']}" if "title" in chat else ""
        if kind == "callback_query":
            keys = Shown(event.get("message", {})).keys
            labels = [key["text"] for key in keys if key.get("callback_data") == event["data"]]
            label = labels[0] if labels else "no button that is shown"
            return f"{who} presses {label} ({event['data']!r})"
        if kind.endswith("message"):
            return f"{who}{' edits' * (kind != 'message')}: {describe_message(Shown(event))}"
        return f"{who}: ({kind}) {event.get('query', '')}".strip()
    except (AttributeError, KeyError, TypeError):
        return f"({kind}, malformed)"


def transcript(telegram: Simulator) -> str:
    lines = [(at, describe_update(update)) for at, update in telegram.pushed]
    for call in [call for call in telegram.calls if call.method not in HOUSEKEEPING][-MAX_LINES:]:
        chat = telegram.chats.get(call.params.get("chat_id"), {})
        name = chat.get("title") or chat.get("first_name")
        said = textwrap.indent(describe_call(call)[:600], " " * 8).lstrip()
        lines.append((call.at, f"    bot{f' to {name}' if name else ''}: {said}"))
    return "\n".join(line[:700] for _, line in sorted(lines)[-MAX_LINES:])
