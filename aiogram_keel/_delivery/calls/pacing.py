"""Keeps the messages of jobs and retries under Telegram's cap, with room left for replies.

Telegram takes about 30 messages a second. A reply is never held back, and takes a job's place.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

from aiogram import Bot
from aiogram.methods import TelegramMethod

from ..._storage.limits import Limiter, SharedLimiter
from ..._storage.work import Work, current
from ..api.methods import is_message
from ..running.run import Run, current_run
from . import waiting

A_SECOND = 25
RETRIES = "the retries"


def queue_of(work: Work) -> str:
    """Each job function has one, and the retries share another."""
    if isinstance(work, Run):
        return RETRIES if work.is_retry else work.handler
    return work.name


class Pace:
    """A request middleware, inside the retries: a second try takes its turn like a first."""

    def __init__(self, limiter: Limiter, is_on: Callable[[], bool]) -> None:
        self.link = limiter.link if isinstance(limiter, SharedLimiter) else None
        self.is_on = is_on
        self.next_at = self.next_job_at = 0.0  # the second leaves the replies out
        self.queues = defaultdict[str, asyncio.Lock](asyncio.Lock)  # they take turns at the front
        self.front, self.spacing = asyncio.Lock(), asyncio.Lock()
        self.owed = Counter[str]()  # by queue: the messages that went out ahead of their turn

    async def __call__(self, make_request: Any, bot: Bot, method: TelegramMethod[Any]) -> Any:
        given, work = vars(method), current.get()
        if is_message(method) and not given.get("allow_paid_broadcast") and self.is_on():
            many = given.get("media") or given.get("message_ids")
            count = len(many) if isinstance(many, list) else 1
            if not work.is_background:  # a flood of replies must not stop the jobs for good
                now = time.monotonic()
                self.next_at = min(max(self.next_at, now) + count / A_SECOND, now + 1)
            elif work.locking:  # others wait for its locks, so it takes its turn afterwards
                self.owed[queue_of(work)] += count
                await self.keep_distance(count / A_SECOND)
            else:
                with waiting.stored_at_a_stop(current_run(), method):
                    async with self.queues[queue_of(work)]:
                        await self.take_turn(count / A_SECOND)
                        await self.keep_distance(count / A_SECOND)
        return await make_request(bot, method)

    async def keep_distance(self, seconds: float) -> None:
        async with self.spacing:
            await asyncio.sleep(self.next_job_at - time.monotonic())
            self.next_job_at = time.monotonic() + seconds

    async def make_up(self) -> None:
        """Until then, the scheduler counts each message that is owed as a run that waits."""
        while queues := +self.owed:
            for queue in queues:
                await self.take_turn(1 / A_SECOND)
                self.owed[queue] -= 1

    async def take_turn(self, seconds: float) -> None:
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
