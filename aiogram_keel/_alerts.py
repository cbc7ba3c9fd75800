"""Tells the admins of failed work, and lets them retry or drop it.

Its name is in stored jobs, so this module must stay where it is.
"""

import json
import re
from collections import Counter
from typing import Any, Literal

from aiogram import Router, flags
from aiogram.filters.callback_data import CallbackData
from aiogram.methods import AnswerCallbackQuery, SendMessage
from aiogram.types import CallbackQuery, Message
from aiogram.utils.keyboard import InlineKeyboardBuilder

from ._settings.model import Settings
from ._storage.database import Transaction
from ._storage.failures import Cause, Choice, Failures
from ._storage.jobs import Jobs
from ._texts import Translator

_MOST_LISTED = 10


class Repair(CallbackData, prefix="kept-work"):
    action: Literal["retry", "drop"]
    cause: str | None  # None for all of them
    up_to: int  # the last record that the message has counted


def mode_of(tr: Translator) -> str | None:
    """The bot's own default may be one that these texts are not written for."""
    return "HTML" if tr.escapes else None


def describe(cause: Cause, tr: Translator) -> str:
    name, place = cause.name[:150], cause.place[-120:] or "-"
    return tr("failed-cause", count=cause.count, name=name, error=cause.error[:80], place=place)


def buttons(cause: str | None, up_to: int, tr: Translator) -> Any:
    keyboard = InlineKeyboardBuilder()
    for action in ("retry", "drop"):
        data = Repair(action=action, cause=cause, up_to=up_to)
        keyboard.button(text=tr.unescaped(f"failed-{action}"), callback_data=data)
    return keyboard.as_markup() if up_to else None


async def start_alerts(settings: Settings, failures: Failures) -> None:
    if settings.alerts and settings.admin_ids:
        failures.alert_with(alert_admins)


@flags.repeatable(True)
@flags.expected(True)  # a failure to alert is not kept, so it raises no alert
async def alert_admins(
    failures: Failures, db: Transaction, jobs: Jobs, settings: Settings, tr: Translator
) -> None:
    alone, gathered = await failures.take_untold(db)
    alerts: list[tuple[str, str | None, int]] = [
        (tr("failed-alert") + "\n" + describe(cause, tr), cause.key, cause.last_id)
        for cause in alone
    ]
    if gathered:
        kept = await failures.causes(db)
        text = tr("failed-gathered", causes=len(gathered), count=sum(each.count for each in kept))
        alerts.append((text, None, max((each.last_id for each in kept), default=0)))
    for admin in settings.admin_ids:  # a job each, so that one who has blocked the bot stops none
        for text, cause, up_to in alerts:
            await jobs.later(0, send_alert, admin=admin, text=text, cause=cause, up_to=up_to)


@flags.repeatable(True)
@flags.expected(True)
async def send_alert(
    tr: Translator,
    admin: int,
    text: str,
    cause: str | None,
    up_to: int,
    failures: Failures | None = None,
    db: Transaction | None = None,
) -> SendMessage:
    record = await failures.records(db, Choice([up_to]), whole=True) if failures and db else []
    is_a_payment = record and record[0].error == "NothingStored" and cause
    if failures and failures.kept.is_on_a_page and record:
        text += "\n\n" + show(record[0], tr)
    elif not (is_a_payment or (failures and failures.kept.is_on_a_page)):
        text += "\n\n" + tr("failed-hint")
    text += "\n\n" + tr("failed-nothing-stored") if is_a_payment else ""
    keyboard = buttons(cause, up_to, tr)
    return SendMessage(chat_id=admin, text=text, reply_markup=keyboard, parse_mode=mode_of(tr))


@flags.repeatable(True)
@flags.expected(True)
async def tell_of_webhook(tr: Translator, admin: int, count: int, error: str) -> SendMessage:
    text = tr("webhook-deaf", count=count, error=error)
    return SendMessage(chat_id=admin, text=text, parse_mode=mode_of(tr))


def show(record: Any, tr: Translator) -> str:
    """In the playground, whose database is its own, and holds nobody's real words."""
    details = json.loads(record.details)
    dialog = details.get("fsm") or {}
    parts = {"work": json.loads(record.payload), "fsm": [dialog.get("state"), dialog.get("data")]}
    shown = {name: json.dumps(each, ensure_ascii=False)[:800] for name, each in parts.items()}
    trace = "\n".join(details["traceback"].splitlines()[-4:])[-800:]
    return tr("failed-record", id=record.id, traceback=trace, **shown)


@flags.repeatable(True)
@flags.expected(True)
async def report_retry(
    failures: Failures,
    db: Transaction,
    jobs: Jobs,
    tr: Translator,
    admin: int,
    tokens: list[str],
    skipped: list[str],
) -> SendMessage | None:
    """Tell whoever pressed Retry how that has ended. `skipped` has the reasons known by then."""
    left, is_under_way = await failures.left_of(db, set(tokens))
    if is_under_way:
        await jobs.later(1, report_retry, admin=admin, tokens=tokens, skipped=skipped)
        return None
    failed = [row for row in left if not row.note or row.note.endswith("failed again")]
    stayed = skipped + [row.note for row in left if row not in failed]
    counts = {"served": len(tokens) - len(left), "failed": len(failed), "skipped": len(stayed)}
    reasons = Counter(f"{row.error} in {row.name}" for row in failed)
    reasons.update(re.sub(r"request as \d+", "request as another", why) for why in stayed)
    listed = reasons.most_common(_MOST_LISTED)
    lines = [tr("failed-reason", count=count, why=why[:300]) for why, count in listed]
    text = "\n".join([tr("failed-retried", **counts), *lines])
    return SendMessage(chat_id=admin, text=text, parse_mode=mode_of(tr))


async def list_causes(
    message: Message, failures: Failures, db: Transaction, tr: Translator
) -> SendMessage:
    if not (kept := await failures.causes(db)):
        return message.answer(tr("failed-none"), parse_mode=mode_of(tr))
    lines = [describe(cause, tr) for cause in kept[:_MOST_LISTED]]
    if failures.kept.is_on_a_page:
        lines += [
            show(each, tr) for each in await failures.records(db, Choice([kept[0].last_id]), True)
        ]
    lines.append(tr("failed-total", causes=len(kept), count=sum(each.count for each in kept)))
    last_id = max(each.last_id for each in kept)
    keyboard = buttons(None, last_id, tr)
    return message.answer("\n\n".join(lines), reply_markup=keyboard, parse_mode=mode_of(tr))


async def repair(
    press: CallbackQuery,
    callback_data: Repair,
    failures: Failures,
    db: Transaction,
    settings: Settings,
    tr: Translator,
    jobs: Jobs | None = None,
) -> AnswerCallbackQuery:
    choice = Choice(cause=callback_data.cause, up_to=callback_data.up_to)
    if press.from_user.id not in settings.admin_ids:
        text = tr.unescaped("admins-only")
    elif callback_data.action == "drop":
        text = tr.unescaped("failed-dropped", count=await failures.drop(db, choice))
    else:
        asked, skipped = await failures.retry(db, choice)
        if jobs and (asked or skipped):
            wanted, why = set(asked), list(skipped.values())
            tokens = [row.token for row in await failures.records(db, Choice()) if row.id in wanted]
            await jobs.later(1, report_retry, admin=press.from_user.id, tokens=tokens, skipped=why)
        text = tr.unescaped("failed-retrying", count=len(asked))
        if skipped:
            ids = ", ".join(map(str, sorted(skipped)[:5])) + "…" * (len(skipped) > 5)
            text += " " + tr.unescaped("failed-skipped", count=len(skipped), ids=ids)
    return press.answer(text[:200], show_alert=True)


def add_buttons(dp: Router) -> None:
    """The dispatcher's own handlers come first, so no router's catch-all or gate takes a press."""
    dp.callback_query.register(repair, Repair.filter())
