"""redis-py's cluster client counts on many keys until its input closes, and then checks every count."""

import os
import sys
import threading
from collections import Counter

import redis

db = redis.RedisCluster(host="127.0.0.1", port=int(os.environ["PORT"]))
keys = [f"python:{number}" for number in range(200)]
counts: Counter[str] = Counter()
until_closed = threading.Thread(target=sys.stdin.read)
until_closed.start()
while until_closed.is_alive():
    for key in keys:
        counts[key] += 1
        assert db.incr(key) == counts[key], key
    print("round", flush=True)
assert [int(count) for count in db.mget_nonatomic(keys)] == [counts[key] for key in keys]
assert sorted(db.scan_iter("python:*")) == sorted(key.encode() for key in keys)
