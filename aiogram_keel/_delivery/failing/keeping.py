"""Rule 6: what cannot be finished is kept. This decides what is, and writes its record."""

import hashlib
import json
import traceback
from typing import Any

from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError

from aiogram_keel._delivery.api.facts import Facts, place_of
from aiogram_keel._delivery.api.methods import ALREADY_DONE
from aiogram_keel._storage.queues.kept import Kept, Row

LONGEST_TEXT = 20_000  # characters of a traceback


def is_worth_keeping(error: BaseException) -> bool:
    if isinstance(error, TelegramBadRequest):
        return not ALREADY_DONE.search(error.message)
    return not isinstance(error, TelegramForbiddenError)


def describe(kept: Kept, error: BaseException, name: str, **details: Any) -> Row:
    """The part of a record that says what went wrong."""
    trace = "".join(traceback.format_exception(error))
    details["traceback"] = json.loads(kept.secrets.hide(json.dumps(trace)))[-LONGEST_TEXT:]
    names = json.dumps([name, type(error).__name__, place_of(error, name)])
    cause = json.loads(kept.secrets.hide(names))
    return {
        "cause": hashlib.sha256(repr(cause).encode()).hexdigest()[:12],
        **dict(zip(("name", "error", "place"), cause, strict=True)),
        "details": details,
    }


def record_of(
    kept: Kept, failure: Row, token: str, raw: dict[str, Any], facts: Facts, **more: Any
) -> Row:
    details = failure["details"] | {"type": facts.type}
    return failure | {
        "token": token,
        "kind": "job" if "job" in raw else "update",
        "chat_id": facts.chat_id,
        "sender_id": facts.sender_id,
        "is_money": facts.is_money,
        "payload": kept.secrets.hide(json.dumps(raw)),
        "details": kept.secrets.hide(json.dumps(details, default=repr, skipkeys=True)),
        "album": None,
        "job_key": raw["job"]["key"] if facts.type == "job" and raw["update_id"] < 0 else None,
        "marked": False,
        "note": None,
        "tried_at": 0,
        **more,
    }
