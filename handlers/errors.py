"""One apology for a bug or a restart. Error handlers in your own routers are asked first."""

import logging
from contextlib import suppress

from aiogram import Router
from aiogram.exceptions import AiogramError, TelegramAPIError, TelegramBadRequest
from aiogram.filters import ExceptionTypeFilter
from aiogram.types import CallbackQuery, ErrorEvent, InaccessibleMessage, Message, Update, User

from aiogram_keel import Interrupted, Translator, answer_long

logger = logging.getLogger(__name__)


async def apologise(
    error: ErrorEvent, tr: Translator | None = None, is_answered: bool = False
) -> None:
    logger.error("Update %s failed", error.update.update_id, exc_info=error.exception)
    if tr:  # or else it failed before the language middleware
        await _tell(error.update, tr("apology"), is_answered)


async def explain_restart(error: ErrorEvent, tr: Translator | None = None) -> None:
    """The handler was cut short, and had done too much to be run again. The log has its name."""
    if tr:
        await _tell(error.update, tr("interrupted"), is_answered=True)


async def _tell(update: Update, text: str, is_answered: bool) -> None:
    press, message = update.callback_query, update.message
    try:
        if press:
            await _apologise_for_press(press, text, is_answered)
        elif update.guest_message:
            await answer_long(update.guest_message, text)
        elif message and not message.chat.is_direct_messages:
            # Only a reply keeps the answer to an ephemeral message private.
            await (message.reply if message.ephemeral_message_id else message.answer)(text)
    except AiogramError as failure:
        logger.warning("The apology was not sent: %s", failure)


async def _apologise_for_press(press: CallbackQuery, text: str, is_answered: bool) -> None:
    """A second answer to a press may be accepted and never shown, so then it is a message."""
    with suppress(TelegramBadRequest):  # the press may be too old by now
        if not is_answered:
            await press.answer(text, show_alert=True)
            return
    if press.message and not is_elsewhere(press.message, press.from_user):
        await press.message.answer(text)


def is_elsewhere(message: Message | InaccessibleMessage, user: User) -> bool:
    """An old message does not say that it is in a business chat, whose id can be a stranger's."""
    is_old = isinstance(message, InaccessibleMessage)
    return is_old and message.chat.type == "private" and message.chat.id != user.id


def create_router() -> Router:
    router = Router(name=__name__)
    router.errors.register(explain_restart, ExceptionTypeFilter(Interrupted))
    # If Telegram refuses a call, as for a user who has blocked the bot, one log line is enough.
    router.errors.register(apologise, ~ExceptionTypeFilter(TelegramAPIError))
    return router
