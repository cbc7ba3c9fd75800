"""One apology for a bug. An outage never gets here: its update is simply run again later."""

import logging

from aiogram import Router
from aiogram.exceptions import AiogramError
from aiogram.types import ErrorEvent

from config.texts import Translator

logger = logging.getLogger(__name__)


async def apologise(error: ErrorEvent, tr: Translator | None = None) -> None:
    logger.error("Update %s failed", error.update.update_id, exc_info=error.exception)
    if not tr:  # it failed before the language middleware
        return
    try:
        if error.update.callback_query:
            await error.update.callback_query.answer(tr("apology"), show_alert=True)
        elif error.update.message:
            await error.update.message.answer(tr("apology"))
    except AiogramError as failure:
        logger.warning("The apology was not sent: %s", failure)


def create_router() -> Router:
    router = Router(name=__name__)
    router.errors.register(apologise)
    return router
