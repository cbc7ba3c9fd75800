"""The one place where calls to Telegram are tried again."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiogram import Bot
from aiogram.client.session.middlewares.base import NextRequestMiddlewareType
from aiogram.exceptions import (
    TelegramConflictError,
    TelegramEntityTooLarge,
    TelegramMigrateToChat,
    TelegramNetworkError,
    TelegramRetryAfter,
    TelegramServerError,
)
from aiogram.methods import GetMe, GetUpdates, Response, SendChatAction, TelegramMethod
from aiogram.methods.base import TelegramType

from config.errors import one_line
from storage.database import DatabaseAway

logger = logging.getLogger(__name__)
T = TypeVar("T")

FIRST_PAUSE = 0.5
LONGEST_PAUSE = 5
RETRIES = 5
SIT_OUT = 30  # seconds of flood waits for one call; past that, the whole update runs again later
NOT_RETRIED = (GetUpdates, GetMe, SendChatAction)  # their callers come back by themselves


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
        return error.retry_after
    return min(FIRST_PAUSE * 2.0 ** min(failures, 16), LONGEST_PAUSE)


async def retry_middleware(
    make_request: NextRequestMiddlewareType[TelegramType],
    bot: Bot,
    method: TelegramMethod[TelegramType],
) -> Response[TelegramType]:
    failures, sat_out = 0, 0
    while True:
        try:
            return await make_request(bot, method)
        except TelegramMigrateToChat as error:
            if getattr(method, "chat_id", error.migrate_to_chat_id) == error.migrate_to_chat_id:
                raise
            # The message that it replied to stays behind in the old group.
            reply = {"reply_parameters": None, "reply_to_message_id": None}
            method = method.model_copy(update={"chat_id": error.migrate_to_chat_id, **reply})
        except Exception as error:
            pause = pause_after(error, failures)
            if isinstance(error, TelegramRetryAfter):
                sat_out += error.retry_after
            else:
                failures += 1
            spent = failures > RETRIES or sat_out > SIT_OUT
            if spent or not is_passing(error) or isinstance(method, NOT_RETRIED):
                raise
            logger.warning("%s again in %g s: %s", method.__api_method__, pause, one_line(error))
            await asyncio.sleep(pause)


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
