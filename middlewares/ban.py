from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import TelegramObject

from aiogram_keel import money_has_moved
from middlewares import Data, Handler, drop
from storage.bans import Bans


class BanMiddleware(BaseMiddleware):
    """Outer, on the update. Drops what a banned sender sends, by not calling `handler`."""

    def __init__(self, bans: Bans) -> None:
        self.bans = bans

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        sender = data["sender"]
        banned = sender and sender.id in self.bans.ids
        if banned and sender.id not in data["settings"].admin_ids and not money_has_moved(event):
            return drop(data, "banned")
        return await handler(event, data)
