"""For each number, one of several threads takes a lock and prints `held FROM UNTIL`.

Another lock is held from start to end, and nobody else may get it.
"""

import time

from driver import NAME, PASSWORD, SENTINELS, report, serve
from redis import RedisError, Sentinel

LEASE_SECONDS = 2

sentinel = Sentinel(SENTINELS, sentinel_kwargs={"password": PASSWORD})
client = sentinel.master_for(NAME, password=PASSWORD)


def hold(_number):
    assert not client.lock("kept").acquire(blocking=False)
    lock = client.lock("contended", timeout=LEASE_SECONDS)
    asked = time.monotonic_ns()
    while not lock.acquire(blocking=False):
        time.sleep(0.005)
        asked = time.monotonic_ns()
    began = time.monotonic_ns()
    time.sleep(0.002)
    # A thread that stalls can outlast its lease. It claims only what is well within it.
    ended = min(time.monotonic_ns(), asked + LEASE_SECONDS * 10**9 // 2)
    if began < ended:
        report("held", began, ended)
    lock.release()


with client.lock("kept"):
    serve(hold, RedisError, threads=3)
assert client.lock("kept").acquire(blocking=False)
report("finished")
