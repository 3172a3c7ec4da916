"""redis-py through Sentinel, given the Sentinels' ports. The master is killed after the first line."""

import sys
import time

from redis import exceptions
from redis.sentinel import Sentinel

db = Sentinel([("127.0.0.1", int(port)) for port in sys.argv[1:]]).master_for("main")
db.set("before", "kept")
assert db.wait(2, 0) == 2
first = db.info("server")["tcp_port"]
print(first, flush=True)

port, deadline = first, time.monotonic() + 60
while port == first:
    assert time.monotonic() < deadline
    time.sleep(0.1)
    try:
        port = db.info("server")["tcp_port"]
    except exceptions.ConnectionError:
        continue
assert db.set("after", "written")
assert db.get("before") == b"kept"
print(port)
