from storage._machinery.redis_link import RedisLink

__all__ = ["RedisLink"]
