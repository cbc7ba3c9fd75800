"""Counts updates against a rate: in this process, or on Redis for replicas."""

from typing import TYPE_CHECKING

from cachetools import TTLCache

from .._clock import Clock
from .._settings.values import Rate

if TYPE_CHECKING:
    from .redis_link import RedisLink

MAX_KEYS = 100_000
ADMIT = """
if redis.call('SCARD', KEYS[1]) < tonumber(ARGV[2]) then redis.call('SADD', KEYS[1], ARGV[1]) end
if redis.call('TTL', KEYS[1]) < 0 then redis.call('EXPIRE', KEYS[1], ARGV[3]) end
return redis.call('SISMEMBER', KEYS[1], ARGV[1])
"""


class Limiter:
    """Fixed windows that hold update ids, so an update that is run again is not counted again."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.windows: dict[int, TTLCache[str, tuple[float, set[int]]]] = {}  # by their length

    async def allows(self, key: str, rate: Rate, update_id: int) -> bool:
        if rate.seconds not in self.windows:
            self.windows[rate.seconds] = TTLCache(MAX_KEYS, ttl=rate.seconds)
        windows = self.windows[rate.seconds]
        now = self.clock.now().timestamp()
        window = windows.get(key)
        if not window or not 0 <= now - window[0] < rate.seconds:
            window = windows[key] = (now, set())
        admitted = window[1]
        if len(admitted) < rate.updates:
            admitted.add(update_id)
        return update_id in admitted

    async def refund(self, key: str, rate: Rate, update_id: int) -> None:
        if (windows := self.windows.get(rate.seconds)) and (window := windows.get(key)):
            window[1].discard(update_id)


class SharedLimiter(Limiter):
    """While Redis is away, it counts in this process."""

    def __init__(self, clock: Clock, link: "RedisLink") -> None:
        super().__init__(clock)
        self.link = link
        self.admit = link.redis.register_script(ADMIT)

    async def allows(self, key: str, rate: Rate, update_id: int) -> bool:
        return await self.link.call(self.ask_redis, super().allows, key, rate, update_id)

    async def ask_redis(self, key: str, rate: Rate, update_id: int) -> bool:
        return bool(await self.admit([f"{self.link.prefix}:limit:{key}"], [update_id, *rate]))

    async def refund(self, key: str, rate: Rate, update_id: int) -> None:
        await self.link.call(self._tell_redis, super().refund, key, rate, update_id)

    async def _tell_redis(self, key: str, _rate: Rate, update_id: int) -> None:
        await self.link.redis.srem(f"{self.link.prefix}:limit:{key}", update_id)
