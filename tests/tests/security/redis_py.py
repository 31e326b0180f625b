"""Uses a cluster over TLS, as the user "app". Arguments: mode, host, port, password."""

import sys

import redis

mode, host, port, password = sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4]
login = {"username": "app", "password": password, "ssl": True, "ssl_ca_certs": "ca.crt"}

if mode == "cluster":
    clients = [redis.RedisCluster(host=host, port=port, **login)]
else:
    sentinel = redis.Sentinel([(host, port)], sentinel_kwargs=login, **login)
    address = f"rediss://app:{password}@{host}:{port}?ssl_ca_certs=ca.crt"
    clients = [sentinel.master_for("test"), redis.from_url(address)]

for client in clients:
    for number in range(20):
        client.set(f"app:{number}", number)
        assert int(client.get(f"app:{number}")) == number
    try:
        client.get("other")
        sys.exit("another user's key was read")
    except redis.exceptions.NoPermissionError:
        pass
print("passed")
