"""A rich message as its plain text.

aiogram's parser takes twenty times longer for each nested style in one, and blocks the event loop
meanwhile, so the tree itself never reaches it.
"""

from typing import Any

# Which fields hold something to read, and what stands between their parts.
PARTS = {"label": "", "summary": "", "text": "", "alternative_text": "", "expression": ""}
PARTS |= {"blocks": "\n", "items": "\n", "cells": "\n", "caption": "", "credit": ""}
MARKED = {"mention": "mention", "hashtag": "hashtag", "bot_command": "bot_command"}
MARKED |= {"code": "code", "pre": "pre", "blockquote": "blockquote", "email_address": "email"}
MAX_DEPTH = 100


def as_plain_text(rich: Any) -> dict[str, Any]:
    """The `text` and `entities` of the message."""
    pieces: list[str] = []
    entities: list[dict[str, Any]] = []
    length = 0  # in UTF-16 units, as Telegram counts

    def write(node: Any, separator: str, depth: int) -> None:
        nonlocal length
        if isinstance(node, str):
            pieces.append(node)
            length += len(node.encode("utf-16-le", "surrogatepass")) // 2
        elif isinstance(node, list) and depth < MAX_DEPTH:
            for place, child in enumerate(node):
                write(separator if place else "", "", depth)
                write(child, " " if separator else "", depth + 1)  # a table's row is one line
        elif isinstance(node, dict) and depth < MAX_DEPTH:
            start, gap = length, " " if "label" in node else "\n"
            for name in filter(node.get, PARTS):
                write(gap if length > start else "", "", depth)
                write(node[name], PARTS[name], depth + 1)
            if (kind := MARKED.get(str(node.get("type")))) and length > start:
                entities.append({"type": kind, "offset": start, "length": length - start})

    write(rich, "", 0)
    entities.sort(key=lambda entity: entity["offset"])
    text = "".join(pieces)
    return {"text": text, "entities": entities or None} if text.strip() else {}
