"""The worker's application. As a program, it enqueues a task for each number."""

from urllib.parse import quote

from celery import Celery
from driver import NAME, PASSWORD, SENTINELS, report, serve
from kombu.exceptions import OperationalError
from redis import RedisError

url = ";".join(f"sentinel://:{quote(PASSWORD)}@{host}:{port}" for host, port in SENTINELS)
options = {"master_name": NAME, "sentinel_kwargs": {"password": PASSWORD}}
# By default, a task that a worker held when its connection broke can wait for an hour.
haste = {
    "visibility_timeout": 3,
    "unacked_restore_interval": 1,
    "unacked_restore_throttle": 1,
    "unacked_mutex_expire": 3,
}

app = Celery("celery_app", broker=url, backend=url)
app.conf.update(
    broker_transport_options=options | haste,
    result_backend_transport_options=options,
    result_backend_always_retry=True,
    task_acks_late=True,
    task_publish_retry_policy={"max_retries": 100},
)


@app.task(name="job", bind=True)
def job(self, number):
    if number % 10 == 7 and self.request.retries == 0:
        raise self.retry(countdown=0.1)
    report("done", number)
    return number


def enqueue(number):
    results[number] = job.apply_async([number], countdown=0.5 if number % 10 == 3 else None)


if __name__ == "__main__":
    results = {}
    serve(enqueue, (OperationalError, RedisError))
    last = max(results)
    assert results[last].get() == last
    report("finished")
