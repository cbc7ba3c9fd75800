"""The connection to Redis. The bot goes on without it while it is away."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from redis.asyncio import BlockingConnectionPool, Redis
from redis.exceptions import AuthenticationError, RedisError, ResponseError

from .._errors import SetupError, one_line
from .._project import get_logger
from .work import current_work

logger = get_logger("storage.redis_link")
T = TypeVar("T")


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
            with self.unless_away():
                async with asyncio.timeout(1):
                    result = await shared(*args)
                if self.failed_at:
                    logger.info("Redis is back")
                self.failed_at = None
                return result
        return await local(*args)

    @contextmanager
    def unless_away(self) -> Iterator[None]:
        """The block ends early if Redis fails."""
        try:
            with current_work().queries:
                yield
        except (RedisError, OSError) as error:
            if not self.failed_at:
                logger.warning("Redis is away, so limits and FSM state are local: %r", error)
            self.failed_at = time.monotonic()

    async def soon(self, call: Any) -> Any:
        return await asyncio.wait_for(call, 2)

    async def probe(self) -> None:
        """A write that changes nothing. Waiting will not cure a refusal of it."""
        try:
            await self.soon(
                self.redis.eval("redis.call('SET', KEYS[1], 1, 'XX')", 1, f"{self.prefix}:probe")
            )
        except (AuthenticationError, ResponseError) as error:
            if re.search("OOM|maxmemory", str(error)):  # keys that expire may yet make room
                raise
            raise SetupError(
                f"REDIS_URL is refused: {one_line(error)} Check its password and its number, "
                "and that it names a primary where the bot may write and run scripts."
            ) from None
