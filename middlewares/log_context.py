from typing import Any

from aiogram import BaseMiddleware
from aiogram.types import TelegramObject, Update
from structlog.contextvars import bind_contextvars

from middlewares import Data, Handler


class LogContextMiddleware(BaseMiddleware):
    """Outer, on the update. Puts the update's id on every log line."""

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        assert isinstance(event, Update)
        # It ends with the update's task, so the error handler's lines have it too.
        bind_contextvars(update_id=event.update_id)
        return await handler(event, data)
