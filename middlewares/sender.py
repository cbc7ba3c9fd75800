from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import Message, TelegramObject, Update

from middlewares import Data, Handler, drop
from middlewares.kinds import is_written


class SenderMiddleware(BaseMiddleware):
    """Outer, on the update. Passes on `sender`, and drops what bots and linked channels post.

    The sender is the channel or group that a message is posted as, or else the user.
    """

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        assert isinstance(event, Update)
        sender, content = data.get("event_from_user"), event.event
        if not isinstance(content, Message):
            acting = getattr(content, "actor_chat", None) or getattr(content, "voter_chat", None)
            sender = acting or sender
        elif content.migrate_to_chat_id or content.migrate_from_chat_id:
            sender = None  # Telegram's own notice, which no ban may drop
        elif content.is_automatic_forward:
            return drop(data, "automatic_forward")
        elif content.sender_business_bot and content.sender_business_bot.id == data["bot"].id:
            return drop(data, "echo")  # of its own reply for a business account
        elif content.sender_chat:
            sender = content.sender_chat  # its `from_user` is a placeholder that all share
        elif sender and sender.is_bot and is_written(content):
            return drop(data, "bot")
        data["sender"] = sender
        return await handler(event, data)
