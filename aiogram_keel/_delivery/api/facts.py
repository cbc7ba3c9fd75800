"""What the log and a record of failed work say of an update or an error. None of it is text."""

import difflib
import hashlib
import inspect
import json
import re
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from aiogram.dispatcher.event.handler import CallableObject
from aiogram.types import Message, TelegramObject, Update

from ..._project import LIBRARIES as LIBRARIES
from ..._project import is_ours, project
from .payloads import lane_of

# News that money has moved. No ban or limit drops it, and after any failure it is kept.
MONEY_IN_A_MESSAGE = {"successful_payment", "refunded_payment", "gift", "unique_gift"}
MONEY_IN_A_MESSAGE |= {"gift_upgrade_sent", "suggested_post_paid", "suggested_post_refunded"}
MONEY_UPDATES = {"purchased_paid_media", "subscription"}


class Facts(NamedTuple):
    type: str
    chat_id: int | None = None
    sender_id: int | None = None
    is_money: bool = False


def facts_of(raw: dict[str, Any]) -> Facts:
    """It may be an update that aiogram cannot read, so nothing is taken for granted."""
    for kind, event in raw.items():
        if isinstance(event, dict):
            under = event.get("message")
            chat = event.get("chat") or (isinstance(under, dict) and under.get("chat"))
            sender = event.get("sender_chat") or event.get("from") or event.get("user")
            is_money = kind in MONEY_UPDATES or not MONEY_IN_A_MESSAGE.isdisjoint(event)
            name = kind if kind.isidentifier() and len(kind) < 50 else "unknown"
            return Facts(name, id_in(chat), id_in(sender), is_money)
    return Facts("unknown")


def request_of(raw: dict[str, Any], facts: Facts) -> str | None:
    """The same for two updates that ask for the same. Media and money have none."""
    event = raw.get(facts.type)
    words = event.get("data" if facts.type == "callback_query" else "text") if event else None
    if facts.is_money or not isinstance(words, str) or "media_group_id" in raw[facts.type]:
        return None
    lane = lane_of(raw)  # a guest or business chat can have the id of another
    same = json.dumps([facts.type, facts.sender_id, lane if "/" in lane else facts.chat_id, words])
    return hashlib.sha256(same.encode()).hexdigest()[:24]


def money_in(raw: dict[str, Any], facts: Facts) -> dict[str, Any]:
    """Its part of a row in the journal. News with no charge id goes by its message or update."""
    event = raw[facts.type]
    kind = min(MONEY_IN_A_MESSAGE.intersection(event), default=facts.type)
    terms = event[kind] if isinstance(event.get(kind), dict) else event

    def first(of_type: type, *names: str) -> Any:
        return next((terms[name] for name in names if type(terms.get(name)) is of_type), None)

    place = f"{facts.chat_id}:{event['message_id']}" if "message_id" in event else raw["update_id"]
    is_private = (facts.chat_id or 0) > 0  # a refund there can come from the bot itself
    amount = first(int, "total_amount", "amount")
    return {
        "kind": kind,
        "charge_id": first(str, "telegram_payment_charge_id") or str(place),
        "sender_id": facts.chat_id
        if is_private and kind == "refunded_payment"
        else facts.sender_id,
        "amount": amount if amount is not None and abs(amount) < 2**63 else None,
        "currency": first(str, "currency"),
        "payload": first(str, "invoice_payload", "paid_media_payload"),
    }


def upgrade_in(raw: dict[str, Any]) -> tuple[int, int] | None:
    """A group's id, and its new one as a supergroup. Each of the two chats is told."""
    match raw.get("message"):
        case {"migrate_to_chat_id": int(new), "chat": {"id": int(old)}}:
            return old, new
        case {"migrate_from_chat_id": int(old), "chat": {"id": int(new)}}:
            return old, new
    return None


def id_in(thing: Any) -> int | None:
    number = thing.get("id") if isinstance(thing, dict) else None
    return number if type(number) is int and abs(number) < 2**63 else None


def place_of(error: BaseException | None, handler: str) -> str:
    """The innermost line of an owner's own code. A time-out has that in the error before it."""
    if place := getattr(error, "misspelt_at", None):
        return shortened(*place)
    package = handler.partition(".")[0] + "."
    for _ in range(10):
        if not error:
            break
        for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
            module, file = f"{frame.f_globals.get('__name__')}.", frame.f_code.co_filename
            is_librarys = file.startswith((*LIBRARIES, "<")) and not module.startswith(package)
            if handler.startswith(module) or not (is_librarys or is_ours(file)):
                return shortened(file, line)
        error = error.__cause__ or error.__context__
    return ""


def shortened(file: str, line: int) -> str:
    path, root = Path(file), project().root
    short = path.relative_to(root) if path.is_relative_to(root) else Path(path.name)
    return f"{short.as_posix()}:{line}"


def name_misspelt_argument(error: BaseException) -> None:
    """Python's own words blame whoever made the call, and that is a middleware."""
    found = re.fullmatch(r"(\S+)\(\) missing \d+ required [\w-]+ arguments?: '(\w+)'.*", str(error))
    if not (found and isinstance(error, TypeError)):
        return
    for frame, _ in traceback.walk_tb(error.__traceback__):
        caller, known = frame.f_locals.get("self"), frame.f_locals.get("kwargs")
        if not (isinstance(caller, CallableObject) and isinstance(known, dict)):
            continue
        function = inspect.unwrap(caller.callback)
        function = function if inspect.isroutine(function) else type(function).__call__
        if function.__qualname__ == found[1] and found[2] not in known:
            near = "".join(difflib.get_close_matches(found[2], known, 1, 0.5))
            advice = (
                f"Did you mean `{near}`?" if near else "The manual lists the names, under Handlers."
            )
            name, code = f"{function.__module__}.{function.__name__}", function.__code__
            error.args = (f"{name} takes `{found[2]}`, which nothing gives it. {advice}",)
            vars(error)["misspelt_at"] = code.co_filename, code.co_firstlineno


def money_has_moved(update: TelegramObject) -> bool:
    assert isinstance(update, Update)
    if isinstance(event := update.event, Message):
        return event.content_type in MONEY_IN_A_MESSAGE
    return update.event_type in MONEY_UPDATES
