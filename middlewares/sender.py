from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import TelegramObject, Update

from middlewares import Data, Handler


class SenderMiddleware(BaseMiddleware):
    """Outer, on the update. Passes on `sender`, and drops what bots and linked channels post."""

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        assert isinstance(event, Update)
        sender = data.get("event_from_user")
        if message := event.message or event.edited_message:
            if message.migrate_to_chat_id or message.migrate_from_chat_id:
                sender = None  # Telegram's own notice, which no ban or limit may drop
            elif message.is_automatic_forward:
                return None
            elif message.sender_chat:
                sender = message.sender_chat  # its `from_user` is a placeholder that all share
            elif not sender or sender.is_bot:
                return None
        data["sender"] = sender
        return await handler(event, data)
