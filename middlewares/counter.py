from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import TelegramObject

from middlewares import Data, Handler


class CounterMiddleware(BaseMiddleware):
    """Outer, on the update, so it sees those that no handler wants. Passes on `counter`."""

    def __init__(self) -> None:
        self.counter = 0

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        self.counter += 1
        data["counter"] = self.counter
        return await handler(event, data)
