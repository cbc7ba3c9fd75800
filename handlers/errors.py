"""One apology for a bug. Error handlers in your own routers are asked before this one."""

import logging
from contextlib import suppress

from aiogram import Router
from aiogram.exceptions import AiogramError, TelegramAPIError, TelegramBadRequest
from aiogram.filters import ExceptionTypeFilter
from aiogram.types import CallbackQuery, ErrorEvent

from config.texts import Translator

logger = logging.getLogger(__name__)


async def apologise(error: ErrorEvent, tr: Translator | None = None) -> None:
    logger.error("Update %s failed", error.update.update_id, exc_info=error.exception)
    if not tr:  # it failed before the language middleware
        return
    press, message = error.update.callback_query, error.update.message
    try:
        if press:
            await _apologise_for_press(press, tr("apology"))
        elif message and not message.chat.is_direct_messages:
            # Only a reply keeps the answer to an ephemeral message private.
            await (message.reply if message.ephemeral_message_id else message.answer)(tr("apology"))
    except AiogramError as failure:
        logger.warning("The apology was not sent: %s", failure)


async def _apologise_for_press(press: CallbackQuery, text: str) -> None:
    with suppress(TelegramBadRequest):  # the handler may have answered it before it failed
        await press.answer(text, show_alert=True)
        return
    if press.message:
        await press.message.answer(text)


def create_router() -> Router:
    router = Router(name=__name__)
    # If Telegram refuses a call, as for a user who has blocked the bot, one log line is enough.
    router.errors.register(apologise, ~ExceptionTypeFilter(TelegramAPIError))
    return router
