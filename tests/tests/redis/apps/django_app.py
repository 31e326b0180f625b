"""For each number, one of several threads increments a counter and stores a value in the cache."""

from django.conf import settings
from django.core.cache import cache
from driver import NAME, PASSWORD, SENTINELS, report, serve
from redis import RedisError

settings.configure(
    CACHES={
        "default": {
            "BACKEND": "django_redis.cache.RedisCache",
            "LOCATION": f"redis://{NAME}/1",
            "OPTIONS": {
                "CLIENT_CLASS": "django_redis.client.SentinelClient",
                "CONNECTION_FACTORY": "django_redis.pool.SentinelConnectionFactory",
                "SENTINELS": SENTINELS,
                "SENTINEL_KWARGS": {"password": PASSWORD},
                "PASSWORD": PASSWORD,
            },
        }
    }
)
stored = {}


def count_and_store(number):
    cache.incr("counter")
    cache.set(f"key{number}", [number])
    stored[f"key{number}"] = [number]


cache.set("counter", 0, timeout=None)
serve(count_and_store, RedisError, threads=4)
assert cache.get_many(stored) == stored
report("counted", cache.get("counter"))
report("finished")
