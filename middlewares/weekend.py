from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import CallbackQuery, TelegramObject

from config.clock import Clock
from middlewares import Data, Handler, drop


class WeekendMessageMiddleware(BaseMiddleware):
    """Inner, on one router: at weekends it silences what this router's handlers match."""

    def __init__(self, clock: Clock | None = None) -> None:
        self.clock = clock

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        if (self.clock or data["clock"]).is_weekend():
            return drop(data, "weekend")
        return await handler(event, data)


class WeekendCallbackMiddleware(BaseMiddleware):
    """Outer: at weekends it stops each button that reaches its router, before any filter runs."""

    def __init__(self, clock: Clock | None = None) -> None:
        self.clock = clock

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        assert isinstance(event, CallbackQuery)
        if (self.clock or data["clock"]).is_weekend():
            drop(data, "weekend")
            return event.answer(data["tr"]("weekend"), show_alert=True)
        return await handler(event, data)
