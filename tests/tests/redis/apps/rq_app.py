"""The worker's settings and its job. As a program, it enqueues a job for each number."""

from datetime import timedelta

import rq
from driver import NAME, PASSWORD, SENTINELS, report, serve
from redis import RedisError, Sentinel
from redis.backoff import ConstantBackoff
from redis.retry import Retry
from redis.sentinel import SentinelManagedConnection

RETRIES = 3


class Rediscovering(SentinelManagedConnection):
    """Asks the Sentinels before each retry. redis-py 8.2 retries a pipeline at the old address."""

    def send_packed_command(self, *args, **kwargs):
        self.connect()
        super().send_packed_command(*args, **kwargs)


retrying = {"retry": Retry(ConstantBackoff(0.1), 100), "connection_class": Rediscovering}

SENTINEL = {
    "INSTANCES": SENTINELS,
    "MASTER_NAME": NAME,
    "PASSWORD": PASSWORD,
    "SENTINEL_KWARGS": {"password": PASSWORD},
    "CONNECTION_KWARGS": retrying,
}


def job(number):
    if number % 10 == 7 and rq.get_current_job().retries_left == RETRIES:
        raise RuntimeError("the first attempt fails")
    report("done", number)


def enqueue(number):
    options = {"job_id": str(number), "retry": rq.Retry(max=RETRIES)}
    if number % 10 == 3:
        queue.enqueue_in(timedelta(seconds=1), "rq_app.job", number, **options)
    else:
        queue.enqueue("rq_app.job", number, **options)


if __name__ == "__main__":
    sentinel = Sentinel(SENTINELS, sentinel_kwargs={"password": PASSWORD})
    queue = rq.Queue(connection=sentinel.master_for(NAME, password=PASSWORD, **retrying))
    serve(enqueue, RedisError)
    report("finished")
