from aiogram_keel._storage.fsm.stores import SharedStorage
from aiogram_keel._storage.redis_link import RedisLink
from aiogram_keel._storage.limits import ADMIT, SharedLimiter
