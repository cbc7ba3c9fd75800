"""The one place where calls to Telegram wait and are tried again."""

import asyncio
import logging
import re
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from aiogram import Bot
from aiogram.client.session.middlewares.base import NextRequestMiddlewareType
from aiogram.exceptions import (
    TelegramAPIError,
    TelegramBadRequest,
    TelegramConflictError,
    TelegramEntityTooLarge,
    TelegramMigrateToChat,
    TelegramNetworkError,
    TelegramRetryAfter,
    TelegramServerError,
    TelegramUnauthorizedError,
)
from aiogram.methods import Response, SendChatAction, TelegramMethod
from aiogram.methods.base import TelegramType
from aiogram.types import Chat, Message
from aiohttp import ClientError, ClientResponseError

from config.errors import one_line
from storage.database import DatabaseAway, _own_writing_transaction
from transport._run import Rewind, Run, current_run

logger = logging.getLogger(__name__)
T = TypeVar("T")

FIRST_PAUSE = 0.5
LONGEST_PAUSE = 5
_GIVE_UP_AFTER = 600  # seconds for which one call fails while others succeed
# How Telegram refuses a call that an earlier try has carried out, or that waited too long.
_ALREADY_DONE = re.compile("query is too old|message is not modified|message to delete not found")
_last_success: WeakKeyDictionary[object, float] = WeakKeyDictionary()  # by the bot's session


class _NoAnswer(TelegramNetworkError):
    """The call timed out. Telegram may have carried it out all the same."""


@dataclass
class _Trouble:
    """How one call has failed so far."""

    failures: int = 0
    timeouts: int = 0
    failed_at: float = 0
    alone_since: float | None = None  # when other calls were first seen to succeed meanwhile

    def is_hopeless(self, others_succeeded_at: float) -> bool:
        now, last_failed_at = time.monotonic(), self.failed_at
        self.failures, self.failed_at = self.failures + 1, now
        if last_failed_at and others_succeeded_at > last_failed_at:
            self.alone_since = self.alone_since or now
        lasting = self.alone_since and now - self.alone_since >= _GIVE_UP_AFTER
        return bool(lasting and now - others_succeeded_at < _GIVE_UP_AFTER / 10)


def is_passing(error: BaseException) -> bool:
    """Whether the same thing can work later. A refusal, such as a 403, never will."""
    return not isinstance(error, TelegramEntityTooLarge) and isinstance(
        error,
        TelegramNetworkError
        | TelegramServerError
        | TelegramRetryAfter
        | TelegramConflictError
        | DatabaseAway,
    )


def pause_after(error: BaseException, failures: int) -> float:
    if isinstance(error, TelegramRetryAfter):
        return error.retry_after or FIRST_PAUSE
    return min(FIRST_PAUSE * 2.0 ** min(failures, 16), LONGEST_PAUSE)


async def retry_middleware(
    make_request: NextRequestMiddlewareType[TelegramType],
    bot: Bot,
    method: TelegramMethod[TelegramType],
) -> Response[TelegramType]:
    run = current_run()
    if not run:
        if getattr(method, "drop_pending_updates", None):
            logger.warning("%s discards the updates that wait at Telegram", method.__api_method__)
        if method.__api_method__ in ("getUpdates", "getMe"):  # the transport repeats its own
            return await make_request(bot, method)
        return await _insist(make_request, bot, method, _Trouble(), None)  # type: ignore[no-any-return]
    if run.interruption:
        raise asyncio.CancelledError
    journal, name = run.journal, method.__api_method__
    journal.catch_up(run.db.lock.commits)
    if results := journal.recall(method, bot):
        result = results.popleft()
    else:
        place = name, getattr(method, "chat_id", None)
        trouble = run.troubles.pop(place, None) or _Trouble()
        try:
            with run.waiting():
                result = await _insist(make_request, bot, method, trouble, run)
        finally:
            if run.interruption:
                run.troubles[place] = trouble
        journal.sent_anew = True
    if not name.startswith("get"):
        journal.note(method, bot, result)
    return result  # type: ignore[no-any-return]


async def _insist(
    make_request: Any, bot: Bot, method: TelegramMethod[Any], trouble: _Trouble, run: Run | None
) -> Any:
    name, waited = method.__api_method__, bool(run and run.repeated)
    while True:
        try:
            result = await _send(make_request, bot, method, run)
        except TelegramMigrateToChat as error:
            method = _follow_upgrade(method, error)
            continue
        except TelegramAPIError as error:
            if waited and isinstance(error, TelegramBadRequest):  # noqa: SIM102
                if _ALREADY_DONE.search(error.message):
                    return _stand_in(method, bot)  # or our own retry would end the handler
            # A revoked token stops the bot, and until then the update must stay unfinished.
            if not (is_passing(error) or (run and isinstance(error, TelegramUnauthorizedError))):
                raise
            if isinstance(method, SendChatAction):
                return False  # it is only for show, so nothing waits for it
            pause, waited = pause_after(error, trouble.failures), True
            trouble.timeouts += isinstance(error, _NoAnswer) and not name.startswith("get")
            if trouble.timeouts > 1 or (
                not isinstance(error, TelegramRetryAfter)
                and trouble.is_hopeless(_last_success.get(bot.session, 0))
            ):
                raise
            logger.warning("%s again in %g s: %s", name, pause, one_line(error))
        else:
            if not name.startswith(("get", "set")) and not isinstance(method, SendChatAction):
                _last_success[bot.session] = time.monotonic()
            return result
        await _wait(pause, run)


async def _send(make_request: Any, bot: Bot, method: TelegramMethod[Any], run: Run | None) -> Any:
    if not run:
        return await make_request(bot, method)
    run.calls_in_flight += 1
    try:
        return await make_request(bot, method)
    finally:
        run.calls_in_flight -= 1


def _stand_in(method: TelegramMethod[Any], bot: Bot) -> Message | bool:
    """The result of a call that an earlier try has carried out. An edit gives its message."""
    chat_id = getattr(method, "chat_id", None)
    if not (method.__api_method__.startswith("edit") and isinstance(chat_id, int)):
        return True
    chat = Chat(id=chat_id, type="private" if chat_id > 0 else "supergroup")
    fields = {name: getattr(method, name, None) for name in ("message_id", "text", "caption")}
    return Message.model_validate({"date": int(time.time()), "chat": chat, **fields}).as_(bot)


def _follow_upgrade(
    method: TelegramMethod[Any], error: TelegramMigrateToChat
) -> TelegramMethod[Any]:
    """Only a send goes to the group's new id. Message ids do not carry over to it."""
    new = error.migrate_to_chat_id
    if not method.__api_method__.startswith("send") or getattr(method, "chat_id", new) == new:
        raise error
    reply = {"reply_parameters": None, "reply_to_message_id": None}
    return method.model_copy(update={"chat_id": new, **reply})


async def _wait(seconds: float, run: Run | None) -> None:
    """Wait in place, but first free the write lock: by a rollback if that is safe, or a commit."""
    run, writing = run if run and not run.db.closed else None, _own_writing_transaction()
    while run and run.working and run.calls_in_flight and (writing or run.db.lock.held):
        await asyncio.sleep(0.01)  # a call that was cut off may have arrived, and would repeat
    if run and run.working and (writing := writing or run.db).lock.held and run.can_rewind():
        run.interrupt(Rewind(seconds))
        raise asyncio.CancelledError
    if writing and writing.lock.held and not writing.session.in_nested_transaction():
        logger.warning("%s cannot safely run again, so it commits and waits", writing.lock.name())
        await writing.commit()
    await (run.sleep if run else asyncio.sleep)(seconds)


async def _outlast_download(
    download: Callable[[], AsyncGenerator[bytes, None]],
) -> AsyncGenerator[bytes, None]:
    """After a failure it starts again, and skips the bytes that it has passed on."""
    run, began, failures, passed_on = current_run(), time.monotonic(), 0, 0
    while True:
        try:
            position = 0
            with run.waiting() if run else nullcontext():
                async for chunk in download():
                    position += len(chunk)
                    if position > passed_on:
                        yield chunk[passed_on - position :]
                        passed_on = position
            return
        except (ClientError, OSError) as error:
            refused = isinstance(error, ClientResponseError) and 400 <= error.status < 429
            if refused or time.monotonic() - began > _GIVE_UP_AFTER:
                raise
            logger.warning("A download will be tried again: %s", one_line(error))
            pause, failures = pause_after(error, failures), failures + 1
        await _wait(pause, run)


async def outlast(call: Callable[[], Awaitable[T]]) -> T:
    """For start-up: keep calling through an outage of any length."""
    failures = 0
    while True:
        try:
            return await call()
        except Exception as error:
            if not is_passing(error):
                raise
            logger.warning("Waiting to start: %s", one_line(error))
            await asyncio.sleep(pause_after(error, failures))
            failures += 1
