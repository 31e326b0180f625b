"""For each number, one of several threads hits a wide and a narrow limit with each strategy."""

from driver import NAME, PASSWORD, SENTINELS, report, serve
from limits import parse, storage, strategies
from redis import RedisError

WIDE, NARROW = parse("1000000/day"), parse("100/day")

hosts = ",".join(f"{host}:{port}" for host, port in SENTINELS)
store = storage.storage_from_string(f"redis+sentinel://{hosts}/{NAME}", password=PASSWORD)
admitted = {strategy(store): [] for strategy in strategies.STRATEGIES.values()}


def hit(number):
    for limiter, numbers in admitted.items():
        assert limiter.hit(WIDE, type(limiter).__name__)
        if limiter.hit(NARROW, type(limiter).__name__):
            numbers.append(number)


def remaining(limiter, limit):
    return limiter.get_window_stats(limit, type(limiter).__name__).remaining


serve(hit, RedisError, threads=4)
for limiter, numbers in admitted.items():
    assert 0 < len(numbers) <= NARROW.amount
    assert remaining(limiter, NARROW) == 0
report("counted", *(WIDE.amount - remaining(limiter, WIDE) for limiter in admitted))
report("finished")
