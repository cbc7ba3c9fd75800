from storage._machinery.fsm.stores import SharedStorage
from storage._machinery.redis_link import RedisLink
from storage.limits import ADMIT, SharedLimiter

__all__ = ["ADMIT", "RedisLink", "SharedLimiter", "SharedStorage"]
