import asyncio
import logging
from typing import Any

from aiogram import BaseMiddleware
from aiogram.dispatcher.flags import get_flag
from aiogram.exceptions import AiogramError
from aiogram.types import TelegramObject

from middlewares import Data, Handler
from middlewares.kinds import can_show_action

logger = logging.getLogger(__name__)


class LongOperationMiddleware(BaseMiddleware):
    """Inner. Shows the chat action in the handler's `long_operation` flag while it runs.

    aiogram's ChatActionSender sends nothing for a quick handler, and leaves its errors unhandled.
    """

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        action = get_flag(data, "long_operation")
        if not action or not can_show_action(data):
            return await handler(event, data)

        async def show() -> None:
            place = data["event_context"]
            try:
                await data["bot"].send_chat_action(
                    chat_id=place.chat_id,
                    message_thread_id=place.thread_id,
                    business_connection_id=place.business_connection_id,
                    action=action,
                    request_timeout=2,
                )
            except AiogramError as error:
                logger.warning("The chat action was not shown: %s", error)

        async def keep_showing() -> None:
            while True:
                await asyncio.sleep(4)  # an action fades after five seconds
                await show()

        await show()
        repeating = asyncio.create_task(keep_showing())
        try:
            return await handler(event, data)
        finally:
            repeating.cancel()
