"""Limits and FSM state on Redis, for replicas. While Redis is away, each uses its own memory."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

from aiogram.fsm.storage.base import DefaultKeyBuilder, StateType, StorageKey
from aiogram.fsm.storage.redis import RedisStorage
from redis.asyncio import BlockingConnectionPool, Redis
from redis.exceptions import RedisError

from config.clock import Clock
from config.errors import SetupError
from config.values import Rate
from storage.memory import FSM_SECONDS, ExpiringStorage, Limiter

logger = logging.getLogger(__name__)
T = TypeVar("T")

ADMIT = """
if redis.call('SCARD', KEYS[1]) < tonumber(ARGV[2]) then redis.call('SADD', KEYS[1], ARGV[1]) end
if redis.call('TTL', KEYS[1]) < 0 then redis.call('EXPIRE', KEYS[1], ARGV[3]) end
return redis.call('SISMEMBER', KEYS[1], ARGV[1])
"""


class RedisLink:
    def __init__(self, url: str, bot_id: int) -> None:
        try:
            pool = BlockingConnectionPool.from_url(url)
            pool.connection_class(**pool.connection_kwargs)  # connects to nothing: checks options
        except (TypeError, ValueError, RedisError) as error:
            raise SetupError(
                f"REDIS_URL has a bad option: {error}. Correct or remove it."
            ) from None
        self.redis = Redis.from_pool(pool)
        self.prefix = f"bot{bot_id}"
        self.failed_at: float | None = None

    async def call(
        self, shared: Callable[..., Awaitable[T]], local: Callable[..., Awaitable[T]], *args: Any
    ) -> T:
        """Use Redis if it answers. After a failure, leave it alone for two seconds."""
        if not self.failed_at or time.monotonic() - self.failed_at > 2:
            try:
                async with asyncio.timeout(1):
                    result = await shared(*args)
            except (RedisError, OSError) as error:
                if not self.failed_at:
                    logger.warning("Redis is away, so limits and FSM state are local: %r", error)
                self.failed_at = time.monotonic()
            else:
                if self.failed_at:
                    logger.info("Redis is back")
                self.failed_at = None
                return result
        return await local(*args)


class SharedLimiter(Limiter):
    def __init__(self, clock: Clock, link: RedisLink) -> None:
        super().__init__(clock)
        self.link = link
        self.admit = link.redis.register_script(ADMIT)

    async def allows(self, key: str, rate: Rate, update_id: int) -> bool:
        return await self.link.call(self.ask_redis, super().allows, key, rate, update_id)

    async def ask_redis(self, key: str, rate: Rate, update_id: int) -> bool:
        return bool(await self.admit([f"{self.link.prefix}:limit:{key}"], [update_id, *rate]))


class SharedStorage(ExpiringStorage):
    def __init__(self, link: RedisLink) -> None:
        super().__init__()
        self.link = link
        keys = DefaultKeyBuilder(prefix=f"{link.prefix}:fsm", with_destiny=True)
        self.shared = RedisStorage(link.redis, keys, state_ttl=FSM_SECONDS, data_ttl=FSM_SECONDS)

    async def get_state(self, key: StorageKey) -> str | None:
        return await self.link.call(self.shared.get_state, super().get_state, key)

    async def set_state(self, key: StorageKey, state: StateType = None) -> None:
        await self.link.call(self.shared.set_state, super().set_state, key, state)

    async def get_data(self, key: StorageKey) -> dict[str, Any]:
        return await self.link.call(self.shared.get_data, super().get_data, key)

    async def set_data(self, key: StorageKey, data: Mapping[str, Any]) -> None:
        await self.link.call(self.shared.set_data, super().set_data, key, data)
