"""Rule 6: what cannot be finished is kept. This decides what is, and writes its record."""

import hashlib
import json
import time
import traceback
from typing import Any

from aiogram.exceptions import TelegramBadRequest, TelegramForbiddenError
from aiogram.methods import TelegramMethod

from ..._storage.queues.kept import Kept, Row
from ..api.facts import Facts, money_in, place_of
from ..api.methods import ALREADY_DONE, is_once_only
from ..api.payloads import Unreadable
from ..api.requests import freeze
from ..running.albums import album_of
from ..running.run import Run
from ..running.targets import Target
from ..tracker import State
from .outcomes import KeptCrashing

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
        "request": None,
        "job_key": raw["job"]["key"] if facts.type == "job" and raw["update_id"] < 0 else None,
        "marked": False,
        "note": None,
        "tried_at": 0,
        **more,
    }


def charge_of(kept: Kept, target: Target) -> Row:
    return {"bot_id": kept.bot_id} | money_in(target.raw, target.facts)


async def records_for(
    kept: Kept,
    run: Run,
    album: list[Target],
    error: Exception,
    answer: TelegramMethod[Any] | None,
    **more: Any,
) -> list[Row]:
    """`album` begins with what has failed. After a final commit, `answer` is all that is left."""
    target, tracker = album[0], run.tracker
    if tracker.has_ended and answer:
        is_refused = isinstance(error, TelegramBadRequest | TelegramForbiddenError)
        is_marked = is_once_only(answer) and not is_refused
    else:
        may_have = run.has_committed or isinstance(error, KeptCrashing)  # for all anyone knows
        may_have |= bool(tracker.begun) and target.facts.is_money
        has_committed = may_have and not run.flags.get("repeatable")
        answer, is_marked = None, tracker.state > State.RUNNING or has_committed
    targets = [target] if answer or isinstance(error, Unreadable) else album
    details: Row = {
        "fsm": await target.dialog(run),
        "had_a_handler": bool(run.handler or tracker.begun or is_marked),
    }
    if target.facts.is_money:
        details["charge"] = charge_of(kept, target)
    if targets[1:]:  # a retry would repeat what those have stored
        details["with_album"] = True
        is_marked |= bool(tracker.siblings.finished or tracker.album_left)
    if answer:
        try:
            details["answer"] = await freeze(answer, tracker.bot)
        except Exception:  # its file is gone, so only the handler could make it again
            is_marked = True
    name = target.retry.name if target.retry and answer and not run.handler else target.name(run)
    failure, records = describe(kept, error, name, **details | more), []
    for each in targets:
        item = album_of(each.raw)
        row = record_of(kept, failure, each.token, each.raw, each.facts, marked=is_marked)
        row["album"] = item and f"{each.facts.chat_id}:{item}"
        row |= {"job_key": await each.job_key(run), "request": None if answer else each.request}
        if each.retry:
            what = "its stored answer, which no fix of the handler changes," if answer else "it"
            row |= {"note": f"{what} has failed again", "tried_at": time.time()}
        records.append(row)
    return records
