"""A consumer that adds each order to its customer's total exactly once.

It survives its own crash and a node's. docs/streams.md explains how.
"""

import argparse
import os
import sys
import time
from typing import Any, NoReturn

from redis import Redis, RedisError, ResponseError, Sentinel

# The tag puts both keys on one shard, so that one script can change them.
STREAM, TOTALS, GROUP = "{orders}", "{orders}:totals", "billing"

# XACK gives 1 only once for an entry, and a script is atomic. So however often an
# entry is delivered, and whoever gets it, its amount is added once.
FINISH = """
if redis.call('XACK', KEYS[1], ARGV[1], ARGV[2]) == 1 then
    redis.call('HINCRBY', KEYS[2], ARGV[3], ARGV[4])
end
"""

Entry = tuple[bytes, dict[bytes, bytes]]


def finish(client: Redis, entries: list[Entry]) -> None:
    for entry_id, fields in entries:
        try:
            customer, cents = fields[b"customer"], int(fields[b"cents"])
        except (KeyError, ValueError):
            # Left pending, a bad entry would stop every consumer that takes it over.
            print(f"skipping {entry_id!r}: {fields}", file=sys.stderr)
            client.xack(STREAM, GROUP, entry_id)
        else:
            client.eval(FINISH, 2, STREAM, TOTALS, GROUP, entry_id, customer, cents)


def read(client: Redis, name: str, start: str) -> list[Entry]:
    reply: Any = client.xreadgroup(GROUP, name, {STREAM: start}, count=100, block=500)
    return reply[0][1] if reply else []


def consume(client: Redis, name: str, claim_after_ms: int) -> NoReturn:
    try:
        client.xgroup_create(STREAM, GROUP, id="0", mkstream=True)
    except ResponseError as error:
        if not str(error).startswith("BUSYGROUP"):
            raise

    # 1. What this consumer was given before it crashed, or in a reply that was lost.
    while entries := read(client, name, "0"):
        finish(client, entries)

    cursor = b"0-0"
    while True:
        # 2. What a consumer that does not come back has left.
        claim: Any = client.xautoclaim(STREAM, GROUP, name, claim_after_ms, cursor)
        cursor, entries, _deleted = claim
        finish(client, entries)
        # 3. New entries.
        finish(client, read(client, name, ">"))


def main() -> NoReturn:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", help="this consumer's name, the same at every start")
    parser.add_argument("cluster", help="the `name` in the cluster file")
    parser.add_argument("nodes", nargs="+", help="each node's Redis port, as HOST:PORT")
    parser.add_argument("--claim-after-ms", type=int, default=30_000)
    parser.add_argument("--user", help="who logs in, with the password in $PASSWORD")
    parser.add_argument("--ca", help="the CA's certificate, if the cluster has TLS")
    args = parser.parse_args()

    # The timeout is what gets a client away from a node that hangs.
    options: dict[str, Any] = {"socket_timeout": 5}
    options |= {"username": args.user, "password": os.environ.get("PASSWORD")}
    if args.ca:
        options |= {"ssl": True, "ssl_ca_certs": args.ca}
    parts = (node.rpartition(":") for node in args.nodes)
    nodes = [(host, int(port)) for host, _, port in parts]
    sentinel = Sentinel(nodes, sentinel_kwargs=options, **options)
    client = sentinel.master_for(args.cluster)
    while True:
        try:
            consume(client, args.name, args.claim_after_ms)
        except RedisError as error:
            # The last command may or may not have run. Starting over is right in both cases.
            print(f"starting over: {error!r}", file=sys.stderr)
            time.sleep(0.2)


if __name__ == "__main__":
    main()
