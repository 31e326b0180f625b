"""Adds each number to a set in database 1."""

from driver import NAME, PASSWORD, SENTINELS, report, serve
from redis import RedisError, Sentinel

sentinel = Sentinel(SENTINELS, sentinel_kwargs={"password": PASSWORD})
client = sentinel.master_for(NAME, password=PASSWORD, db=1)

serve(lambda number: client.sadd("numbers", number), RedisError)
report("finished")
