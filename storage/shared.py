"""Release 1.0 had these names here."""

from storage.fsm import SharedStorage
from storage.limits import ADMIT, SharedLimiter
from storage.redis_link import RedisLink

__all__ = ["ADMIT", "RedisLink", "SharedLimiter", "SharedStorage"]
