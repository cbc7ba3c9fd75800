from aiogram_keel._storage.redis_link import RedisLink
