"""redis-py, given nothing but the port."""

import os

import redis

db = redis.Redis(port=int(os.environ["PORT"]))
assert db.set("text", "é", ex=60) and db.get("text") == "é".encode()
db.hset("hash", mapping={"a": 1})
assert db.hgetall("hash") == {b"a": b"1"}
assert db.pipeline().incr("count").incr("count").execute() == [1, 2]
assert db.register_script("return ARGV[1]")(args=["echo"]) == b"echo"
assert sorted(db.scan_iter()) == [b"count", b"hash", b"text"]
with db.lock("lock", timeout=60):
    assert db.exists("lock")

listener = db.pubsub()
listener.subscribe("news")
assert listener.get_message(timeout=60)["type"] == "subscribe"
db.publish("news", "hello")
assert listener.get_message(timeout=60)["data"] == b"hello"
print("done")
