from typing import Any

from aiogram import BaseMiddleware
from aiogram.dispatcher.flags import get_flag
from aiogram.types import TelegramObject, Update

from config.values import Rate, parse_rate
from middlewares import Data, Handler, handler_name
from storage.memory import Limiter


class Throttling(BaseMiddleware):
    """What the two limits share. A subclass chooses the key and the rate."""

    def __init__(self, limiter: Limiter) -> None:
        self.limiter = limiter

    async def limit(
        self, key: str, rate: Rate, handler: Handler, event: TelegramObject, data: Data
    ) -> Any:
        update: Update = data.get("event_update", event)
        message = update.message
        if message and data["clock"].now().timestamp() - message.date.timestamp() > rate.seconds:
            # A backlog arrives all at once, so count it by when it was written.
            key += f":{message.date.timestamp() // rate.seconds}"
        if await self.limiter.allows(key, rate, update.update_id):
            return await handler(event, data)
        if update.callback_query:
            return update.callback_query.answer(data["tr"]("slow-down"))
        once = Rate(1, rate.seconds)
        if (
            message
            and message.chat.type == "private"
            and await self.limiter.allows(f"notice:{key}", once, update.update_id)
        ):
            await message.answer(data["tr"]("slow-down"))
        return None


class RateLimitMiddleware(Throttling):
    """Outer, on the update. Drops what a sender sends over RATE_LIMIT, in all chats together."""

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        rate, sender = data["settings"].rate_limit, data["sender"]
        if not (rate and sender):
            return await handler(event, data)
        return await self.limit(str(sender.id), rate, handler, event, data)


class HandlerLimitMiddleware(Throttling):
    """Inner, as only there is the handler known. Applies its `rate_limit` flag, chat by chat."""

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        rate, sender = get_flag(data, "rate_limit"), data["sender"]
        if not (rate and sender and data["settings"].rate_limit):
            return await handler(event, data)
        key = f"{handler_name(data)}:{data['event_context'].chat_id}:{sender.id}"
        return await self.limit(key, parse_rate(rate), handler, event, data)
