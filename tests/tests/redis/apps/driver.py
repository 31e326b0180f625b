"""The scripts' side of driver.rs."""

import json
import os
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

NAME = "test"
PASSWORD = os.environ["PASSWORD"]
SENTINELS = [tuple(address) for address in json.loads(os.environ["SENTINELS"])]


def report(*words):
    """Print a line with one write, past any redirection of sys.stdout."""
    os.write(1, f"{' '.join(map(str, words))}\n".encode())


def exit_on_exception(future):
    if exception := future.exception():
        traceback.print_exception(exception)
        os._exit(1)


def serve(operation, errors, threads=1):
    """Call the operation with each number of the input. It may fail with one of the errors."""

    def attempt(line):
        number = int(line)
        try:
            operation(number)
        except errors as error:
            report("failed", number, repr(error))
        else:
            report("acknowledged", number, time.monotonic_ns() // 1_000_000)

    with ThreadPoolExecutor(threads) as pool:
        for line in sys.stdin:
            pool.submit(attempt, line).add_done_callback(exit_on_exception)
