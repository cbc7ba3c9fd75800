from typing import Any

from aiogram import BaseMiddleware
from aiogram.dispatcher.flags import get_flag
from aiogram.types import Message, TelegramObject

from aiogram_keel import Limiter, values
from middlewares import Data, Handler, drop


class AlbumMiddleware(BaseMiddleware):
    """Inner, on the built-in routers. Each item of an album is an update: only one is passed on.

    A handler with the `whole_album` flag gets every item that it matches.
    """

    def __init__(self, limiter: Limiter) -> None:
        self.limiter = limiter

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        if isinstance(event, Message) and event.media_group_id:
            key = f"album:{event.chat.id}:{event.media_group_id}"
            once = values.Rate(1, 600)
            first = await self.limiter.allows(key, once, data["event_update"].update_id)
            if not first and not get_flag(data, "whole_album"):
                return drop(data, "album")
        return await handler(event, data)
