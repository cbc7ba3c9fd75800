from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import TelegramObject

from middlewares import Data, Handler
from storage.bans import Bans


class BanMiddleware(BaseMiddleware):
    """Outer, on the update. Drops all that a banned sender sends, by not calling `handler`."""

    def __init__(self, bans: Bans) -> None:
        self.bans = bans

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        sender = data["sender"]
        if sender and sender.id in self.bans.ids and sender.id not in data["settings"].admin_ids:
            return None
        return await handler(event, data)
