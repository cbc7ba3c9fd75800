import zlib
from typing import Any

from aiogram import BaseMiddleware
from aiogram.dispatcher.event.bases import SkipHandler
from aiogram.dispatcher.flags import get_flag
from aiogram.types import Message, TelegramObject, Update

from aiogram_keel import Limiter, money_has_moved, values
from middlewares import Data, Handler, drop, handler_name
from middlewares.kinds import is_request


class Throttling(BaseMiddleware):
    """What the two limits share. A subclass chooses the key and the rate."""

    reason = "rate_limit"

    def __init__(self, limiter: Limiter) -> None:
        self.limiter = limiter

    async def limit(
        self, key: str, rate: values.Rate, handler: Handler, event: TelegramObject, data: Data
    ) -> Any:
        if data.get("is_retry"):  # an admin has asked for it, not its sender
            return await handler(event, data)
        update: Update = data.get("event_update", event)
        ticket = update.update_id
        if isinstance(message := update.event, Message):
            written = message.edit_date or message.date.timestamp()
            if data["clock"].now().timestamp() - written > rate.seconds:
                # A backlog arrives all at once, so count it by when it was written.
                key += f":{written // rate.seconds}"
            if message.media_group_id:  # the items of an album count as one
                ticket = -zlib.crc32(message.media_group_id.encode())
        if not await self.limiter.allows(key, rate, ticket):
            drop(data, self.reason)
            return await self._refuse(key, rate, update, data)
        try:
            return await handler(event, data)
        except SkipHandler:  # this handler did not take it after all
            await self.limiter.refund(key, rate, ticket)
            raise

    async def _refuse(self, key: str, rate: values.Rate, update: Update, data: Data) -> Any:
        if update.callback_query:
            return update.callback_query.answer(data["tr"]("slow-down"))
        if update.message and update.message.chat.type == "private":
            once = values.Rate(1, rate.seconds)
            if await self.limiter.allows(f"notice:{key}", once, update.update_id):
                await update.message.answer(data["tr"]("slow-down"))
        return None


class RateLimitMiddleware(Throttling):
    """Inner, so that only what a handler takes is counted. Applies RATE_LIMIT to each sender."""

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        rate, sender = data["settings"].rate_limit, data["sender"]
        exempt = get_flag(data, "rate_limit") == "off"
        if exempt or not (rate and sender and is_request(data.get("event_update", event))):
            return await handler(event, data)
        return await self.limit(str(sender.id), rate, handler, event, data)


class HandlerLimitMiddleware(Throttling):
    """Inner, as only there is the handler known. Applies its `rate_limit` flag, chat by chat."""

    reason = "handler_limit"

    async def __call__(self, handler: Handler, event: TelegramObject, data: Data) -> Any:
        rate, sender = get_flag(data, "rate_limit"), data["sender"]
        limited = isinstance(rate, str) and rate != "off" and data["settings"].rate_limit
        if not (limited and sender) or money_has_moved(data["event_update"]):
            return await handler(event, data)
        key = f"{handler_name(data)}:{data['event_context'].chat_id}:{sender.id}"
        return await self.limit(key, values.parse_rate(rate), handler, event, data)
