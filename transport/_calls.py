"""What must happen around a call to Telegram, so that a wait holds no lock and loses no message."""

import asyncio
import logging
import time
from typing import Any

from aiogram.methods import TelegramMethod

from config.errors import one_line
from storage._turns import own_transaction
from storage._work import current_work
from storage.database import Transaction
from transport._run import MESSAGES, Run, current_run

logger = logging.getLogger(__name__)

LONGEST_LOCK = 10  # seconds
NOT_MESSAGES = {"sendChatAction", "sendMessageDraft", "sendRichMessageDraft"}


def is_message(method: TelegramMethod[Any]) -> bool:
    name = method.__api_method__
    return name.startswith(("send", "copy", "forward")) and name not in NOT_MESSAGES


async def before_call(run: Run, method: TelegramMethod[Any]) -> None:
    """A mark is stored before anyone can see what it stands for."""
    run.has_answered |= method.__api_method__ == "answerCallbackQuery"
    if run.has_started and is_message(method):
        run.messages += 1
        run.messages_elsewhere += str(getattr(method, "chat_id", "")) != run.record.chat
    if run.messages >= MESSAGES and run.can_be_marked and not run.record.saved:
        run.leave_mark()
        if run.db.database.turns.exclusive:  # if it holds SQLite's lock, only it can store the mark
            await commit_early("has sent ten messages", only_locked=True)
    if run.record.mark:
        await run.record.save()


async def after_call(run: Run, method: TelegramMethod[Any]) -> None:
    """The call is no longer waiting, unless the bot is stopping in the middle of it."""
    if not run.is_abandoned and id(method) in run.record.calls:
        del run.record.calls[id(method)]
        run.record.frozen.pop(id(method), None)
        await run.record.save()


async def wait(seconds: float, why: Exception, method: TelegramMethod[Any] | None = None) -> None:
    """Sit out a pause. Any writes so far are committed first, together with the waiting call."""
    run = current_run()
    if run and method and not method.__api_method__.startswith("get"):
        run.record.calls[id(method)] = method
    await commit_early("must wait for Telegram")
    for db in open_transactions():  # one that could not be committed keeps its lock, but not long
        if db.locked_for and db.locked_for + seconds > LONGEST_LOCK:
            raise why
    if run:
        await run.record.save()
        run.wakes_at = time.monotonic() + seconds
    name = method.__api_method__ if method else "The download"
    logger.warning("%s again in %g s: %s", name, round(seconds, 3), one_line(why))
    try:
        await asyncio.sleep(seconds)
    finally:
        if run:
            run.wakes_at = 0


def open_transactions() -> list[Transaction]:
    run = current_run()
    main = current_work().db if not run or run.is_working else None
    return list(dict.fromkeys(filter(None, [own_transaction(), main])))


async def commit_early(why: str, only_locked: bool = False) -> None:
    run = current_run()
    for db in open_transactions():
        if (db.locked_for if only_locked else db.has_changes) and db.can_commit:
            logger.warning(
                "%s %s, so its writes so far are committed. A later failure cannot undo them.",
                db.work.name,
                why,
            )
            if run:
                run.must_mark = True
            await db.commit()
