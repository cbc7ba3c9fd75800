"""The one place where calls to Telegram wait and are tried again.

A flood wait or an outage is sat out, and the handler goes on from the same call. Where waiting
would not help, or a second try could do harm, the error is raised, as in plain aiogram.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar, get_args

from aiogram import Bot
from aiogram.client.session.middlewares.base import NextRequestMiddlewareType
from aiogram.exceptions import (
    TelegramAPIError,
    TelegramBadRequest,
    TelegramConflictError,
    TelegramEntityTooLarge,
    TelegramForbiddenError,
    TelegramMigrateToChat,
    TelegramNetworkError,
    TelegramRetryAfter,
    TelegramServerError,
    TelegramUnauthorizedError,
)
from aiogram.methods import Response, SendChatAction, TelegramMethod
from aiogram.methods.base import TelegramType
from aiogram.types import Chat, Message, TelegramObject

from ..._errors import one_line
from ..._project import get_logger
from ..._storage.database import DatabaseAway
from ..._storage.work import current_work, may_wait
from ..._timings import USUAL, Timings
from ..api.methods import has_file_to_fetch, is_message, is_once_only, was_done_before
from ..api.requests import encode
from ..running.run import current_run
from . import waiting
from .trouble import BadGateway, NoAnswer, NoConnection, Trouble, on_success

logger = get_logger("transport.retries")
T = TypeVar("T")

KNOWN = ("message_id", "text", "caption", "business_connection_id")  # of an edited message
FIRST_PAUSE = 0.5
LONGEST_PAUSE = 5
_STALE_AFTER = 60  # seconds: an edit or a draft that must wait for longer is not worth sending
_PASSING = TelegramNetworkError | TelegramServerError | TelegramRetryAfter | TelegramConflictError


def is_passing(error: BaseException) -> bool:
    """Whether the same thing can work later. A refusal, such as a 403, never will."""
    return isinstance(error, _PASSING | DatabaseAway) and not isinstance(
        error, TelegramEntityTooLarge
    )


def pause_after(error: BaseException, failures: int, timings: Timings = USUAL) -> float:
    first, longest = timings.first_pause or FIRST_PAUSE, timings.longest_pause or LONGEST_PAUSE
    if isinstance(error, TelegramRetryAfter):
        return error.retry_after or first
    return min(first * 2.0 ** min(failures, 16), longest)


async def retry_middleware(
    make_request: NextRequestMiddlewareType[TelegramType],
    bot: Bot,
    method: TelegramMethod[TelegramType],
) -> Response[TelegramType]:
    run, name = current_run(), method.__api_method__
    if not run and getattr(method, "drop_pending_updates", None):
        logger.warning("%s discards the updates that wait at Telegram", name)
    if not may_wait.get() or (not run and name in ("getUpdates", "getMe")):  # it has its own plan
        return await make_request(bot, method)
    with current_work().waits:
        try:
            if run:
                await waiting.before_call(run, method)
            result = await _insist(make_request, bot, method)
            if run:
                run.on_accepted(method)
            return result  # type: ignore[no-any-return]
        finally:
            if run:
                await waiting.after_call(run, method)


async def _insist(make_request: Any, bot: Bot, asked: TelegramMethod[Any]) -> Any:
    method, run, trouble = asked, current_run(), Trouble(bot, asked)
    since = 0.0
    while True:
        if run:
            await waiting.before_try(run, asked)
        try:
            result = await make_request(bot, method)
        except TelegramMigrateToChat as error:
            method = _follow_upgrade(method, error)
            continue
        except TelegramAPIError as error:
            is_second_try = trouble.failures or (run and run.is_repeated)
            is_refusal = isinstance(error, TelegramBadRequest | TelegramForbiddenError)
            if is_second_try and is_refusal and was_done_before(method, error.message):
                return _stand_in(method, bot)  # or our own retry would end the handler
            # A revoked token stops the bot, and until then the update must stay unfinished.
            if not (is_passing(error) or (run and isinstance(error, TelegramUnauthorizedError))):
                raise
            if isinstance(method, SendChatAction):
                return False  # it is only for show, so nothing waits for it
            pause = trouble.shorten(pause_after(error, trouble.failures, trouble.timings), error)
            if not _may_repeat(method, bot, error, trouble) or await trouble.is_hopeless(error):
                raise
            failure, since = error, since or time.monotonic()
        else:
            on_success(bot, method)
            return result
        await waiting.wait(pause, failure, since, trouble.timings, asked)


def _may_repeat(method: TelegramMethod[Any], bot: Bot, error: Exception, trouble: Trouble) -> bool:
    name = method.__api_method__
    if isinstance(error, TelegramRetryAfter):
        goes_stale = name.startswith("edit") or name.endswith("Draft")
        return not (goes_stale and error.retry_after > _STALE_AFTER)
    if isinstance(error, NoConnection | TelegramConflictError | TelegramUnauthorizedError):
        return True
    if is_once_only(method):
        return False
    if isinstance(error, BadGateway):
        return True
    # It may have been carried out: Telegram goes on with a call whose client has left.
    trouble.timeouts += isinstance(error, NoAnswer)
    is_safe = not (is_message(method) and has_file_to_fetch(encode(method, bot)[0]))
    return is_safe and trouble.timeouts < 2


def _stand_in(method: TelegramMethod[Any], bot: Bot) -> Any:
    """The result of a call that an earlier try has carried out, as far as that is known.

    An edit gives its message. Another object is empty, so code that reads a poll's votes fails.
    """
    chat_id, kind = getattr(method, "chat_id", None), method.__returning__
    if not (Message in (kind, *get_args(kind)) and isinstance(chat_id, int)):
        is_an_object = isinstance(kind, type) and issubclass(kind, TelegramObject)
        return kind.model_construct() if is_an_object else True
    chat = Chat(id=chat_id, type="private" if chat_id > 0 else "supergroup")
    fields = {name: getattr(method, name, None) for name in KNOWN}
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


async def outlast(call: Callable[[], Awaitable[T]], timings: Timings = USUAL) -> T:
    """For start-up: keep calling through an outage of any length."""
    failures = 0
    while True:
        try:
            return await call()
        except Exception as error:
            if not is_passing(error):
                raise
            logger.warning("Waiting to start: %s", one_line(error))
            await asyncio.sleep(pause_after(error, failures, timings))
            failures += 1
