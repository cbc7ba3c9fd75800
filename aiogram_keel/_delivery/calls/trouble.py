"""Tells an outage of Telegram, which is waited out, from one call that will never go through.

A call that Telegram cannot serve gets the same 5xx as any call in an outage. The difference is
that other calls succeed meanwhile. If the bot makes none, a chat action stands in for them.
"""

import time
from typing import Any
from weakref import WeakKeyDictionary

from aiogram import Bot
from aiogram.exceptions import (
    TelegramAPIError,
    TelegramNetworkError,
    TelegramRetryAfter,
    TelegramServerError,
    TelegramUnauthorizedError,
)
from aiogram.methods import SendChatAction, TelegramMethod

from ..._timings import timings_of
from ..running.run import current_run

last_success: WeakKeyDictionary[object, float] = WeakKeyDictionary()  # by the bot's session


class NoConnection(TelegramNetworkError):
    """The call has not left this machine."""


class NoAnswer(TelegramNetworkError):
    """The call timed out. Telegram may have carried it out all the same."""


class BadGateway(TelegramServerError):
    """A 502 or 503: the call has most likely not reached the Bot API server."""


def on_success(bot: Bot, method: TelegramMethod[Any]) -> None:
    """The Bot API server answers some questions from memory, so they show nothing."""
    name = method.__api_method__
    if not name.startswith(("get", "set")) and name != "sendChatAction":
        last_success[bot.session] = time.monotonic()


class Trouble:
    """How one call has failed so far."""

    def __init__(self, bot: Bot, method: TelegramMethod[Any] | None) -> None:
        self.bot, self.method, self.timings = bot, method, timings_of(bot)
        self.since = self.failed_at = time.monotonic()
        self.failures = self.timeouts = 0
        self.alone = 0  # failures in a row, with another call going through before each

    def shorten(self, pause: float, error: Exception) -> float:
        """So that one try falls on the moment when the call can be given up."""
        left = self.since + self.timings.give_up_after - time.monotonic()
        return min(pause, left) if left > 0 and not isinstance(error, TelegramRetryAfter) else pause

    async def is_hopeless(self, error: Exception) -> bool:
        """Count a failure. One success of another call is too few: an outage may just be ending."""
        before, self.failed_at = self.failed_at, time.monotonic()
        self.failures += 1
        if isinstance(error, TelegramRetryAfter | TelegramUnauthorizedError):
            self.since, self.alone = self.failed_at + getattr(error, "retry_after", 0), 0
            return False
        lasted = self.failed_at - self.since
        others_succeed = last_success.get(self.bot.session, 0) > before
        if not others_succeed and lasted > self.timings.give_up_after * 0.75:
            others_succeed = await self.can_show_action()
        self.alone = self.alone + 1 if others_succeed else 0
        return lasted >= self.timings.give_up_after and self.alone > 2

    async def can_show_action(self) -> bool:
        run = current_run()
        chat_id = getattr(self.method, "chat_id", None) or (run and run.tracker.chat)
        if not chat_id or "/" in str(chat_id):  # the lane of a guest or business chat
            return False
        connection = getattr(self.method, "business_connection_id", None)
        action = SendChatAction(chat_id=chat_id, action="typing", business_connection_id=connection)
        try:
            await self.bot.session.make_request(self.bot, action, timeout=2)
        except (TelegramNetworkError, TelegramServerError):
            return False
        except TelegramAPIError:
            pass  # a refusal is an answer too
        return True
