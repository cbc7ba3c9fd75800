"""Keeps the messages of jobs and retries under Telegram's cap, with room left for replies.

Telegram takes about 30 messages a second. A reply is never held back, and takes a job's place.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from aiogram import Bot
from aiogram.methods import TelegramMethod

from ..._storage.limits import Limiter, SharedLimiter
from ..._storage.work import current
from ..api.methods import is_message
from ..running.run import current_run
from . import waiting

A_SECOND = 25


class Pace:
    """A request middleware, inside the retries: a second try takes its turn like a first."""

    def __init__(self, limiter: Limiter, is_on: Callable[[], bool]) -> None:
        self.link = limiter.link if isinstance(limiter, SharedLimiter) else None
        self.is_on, self.next_at = is_on, 0.0
        self.queue, self.front = asyncio.Lock(), asyncio.Lock()

    async def __call__(self, make_request: Any, bot: Bot, method: TelegramMethod[Any]) -> Any:
        given = vars(method)
        if is_message(method) and not given.get("allow_paid_broadcast") and self.is_on():
            many = given.get("media") or given.get("message_ids")
            seconds = (len(many) if isinstance(many, list) else 1) / A_SECOND
            if current.get().is_background:
                await self.wait_in_queue(method, seconds)
            else:  # a flood of replies must not stop the jobs for good
                now = time.monotonic()
                self.next_at = min(max(self.next_at, now) + seconds, now + 1)
        return await make_request(bot, method)

    async def wait_in_queue(self, method: TelegramMethod[Any], seconds: float) -> None:
        if current.get().locking:  # its locks must not wait behind the whole queue
            return await self.wait_in_front(seconds)
        with waiting.stored_at_a_stop(current_run(), method):
            async with self.queue:
                return await self.wait_in_front(seconds)

    async def wait_in_front(self, seconds: float) -> None:
        async with self.front:
            await asyncio.sleep(self.next_at - time.monotonic())
            while self.link and not await self.link.call(self.claim, is_free, seconds):
                await asyncio.sleep(seconds / 8)
            self.next_at = max(self.next_at, time.monotonic()) + seconds

    async def claim(self, seconds: float) -> bool:
        """Replicas share one pace."""
        assert self.link
        key, milliseconds = f"{self.link.prefix}:pace", int(seconds * 1000)
        return bool(await self.link.redis.set(key, 1, px=milliseconds, nx=True))


async def is_free(_seconds: float) -> bool:
    return True
