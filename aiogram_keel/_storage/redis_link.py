"""The connection to Redis. The bot goes on without it while it is away.

One that answers, and refuses, is another matter: it still has the dialogs, so their changes wait.
"""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from redis.asyncio import BlockingConnectionPool, Redis
from redis.exceptions import AuthenticationError, RedisError, ResponseError

from .._errors import SetupError, one_line
from .._project import get_logger
from .work import current_work

logger = get_logger("storage.redis_link")
T = TypeVar("T")
REFUSES = re.compile("OOM|maxmemory|ReadOnly|READONLY|MISCONF|NOREPLICAS|MasterDown|BUSY|Loading")
FAILOVER = 5  # seconds for which one that has refused may be out of reach, before it counts as away
AWAY = "is away, so limits and FSM state are local"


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
        self.refusal: str | None = None  # its words, while it is full or read-only
        self.refused_at = 0.0
        self.cause = ""  # as last logged

    async def call(
        self, shared: Callable[..., Awaitable[T]], local: Callable[..., Awaitable[T]], *args: Any
    ) -> T:
        """Use Redis if it answers. After a failure, leave it alone for two seconds."""
        if not (self.refusal or self.is_left_alone):
            with self.unless_away():
                return await self.ask(shared, *args)
        return await local(*args)

    async def insist(
        self, shared: Callable[..., Awaitable[T]], local: Callable[..., Awaitable[T]], *args: Any
    ) -> T:
        """The same, but wait while it refuses. Code that must not wait gets the error."""
        work = current_work()
        while self.refusal or not self.is_left_alone:
            try:
                with work.queries:
                    return await self.ask(shared, *args)
            except (RedisError, OSError) as error:
                self.note(error, is_refusal=isinstance(error, ResponseError))
                if "WRONGTYPE" in str(error) or (self.refusal and (work.locking or work.is_route)):
                    raise
            with work.waits:
                await asyncio.sleep(0.25 if self.refusal else 0)
        return await local(*args)

    @property
    def is_left_alone(self) -> bool:
        return bool(self.failed_at and time.monotonic() - self.failed_at <= 2)

    async def ask(self, shared: Callable[..., Awaitable[T]], *args: Any) -> T:
        try:
            async with asyncio.timeout(1):
                result = await shared(*args)
        except TimeoutError:
            await asyncio.wait_for(self.redis.ping(), 0.5)  # it answers that during a failover
            raise ResponseError("BUSY: it answers a ping, but not in time otherwise") from None
        if self.failed_at:
            logger.info("Redis is back")
            self.failed_at, self.cause = None, ""
        return result

    @contextmanager
    def unless_away(self) -> Iterator[None]:
        """The block ends early if Redis fails."""
        try:
            with current_work().queries:
                yield
        except (RedisError, OSError) as error:
            self.note(error)

    def note(self, error: Exception, is_refusal: bool = False) -> None:
        words = f"{type(error).__name__}: {one_line(error)}"
        if is_refusal or REFUSES.search(words):
            self.refusal, self.refused_at = words, time.monotonic()
        elif not isinstance(error, ResponseError):
            self.failed_at = time.monotonic()
            if self.failed_at > self.refused_at + FAILOVER:
                self.refusal = None
        result = "refuses, so changes of dialogs wait" if self.refusal else AWAY
        result = result if self.refusal or self.is_left_alone else "has refused a command"
        if self.cause != type(error).__name__:
            self.cause = type(error).__name__
            logger.warning("Redis %s: %s", result, words)

    async def look_again(self) -> None:
        """After a failover, a new connection may reach the new primary."""
        if self.refusal:
            await self.redis.connection_pool.disconnect(inuse_connections=False)
            with self.unless_away():
                await self.ask(self.try_a_write)
                logger.info("Redis takes writes again")
                self.refusal, self.cause = None, ""

    async def soon(self, call: Any) -> Any:
        return await asyncio.wait_for(call, 2)

    async def try_a_write(self) -> None:
        """It changes nothing. It names two keys, as a dialog's change does."""
        keys = f"{self.prefix}:probe", f"{self.prefix}:probe-too"
        await self.soon(self.redis.eval("redis.call('SET', KEYS[1], 1, 'XX')", 2, *keys))

    async def probe(self) -> None:
        """Waiting will not cure a refusal at the start."""
        try:
            await self.try_a_write()
        except (AuthenticationError, ResponseError) as error:
            if re.search("OOM|maxmemory", str(error)):  # keys that expire may yet make room
                raise
            raise SetupError(
                f"REDIS_URL is refused: {one_line(error)} Check its password and its number, and "
                "that it names a primary, not a cluster, where the bot may write and run scripts."
            ) from None

    async def eviction_warning(self) -> str | None:
        with suppress(ResponseError):  # a host may not allow the question
            memory = await self.soon(self.redis.info("memory"))
            if memory.get("maxmemory") and "allkeys" in memory.get("maxmemory_policy", ""):
                return (
                    "Redis drops dialogs when it is full. Set its maxmemory-policy to noeviction."
                )
        return None
