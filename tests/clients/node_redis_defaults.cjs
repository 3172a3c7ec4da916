// node-redis, given nothing but the port.
const assert = require("node:assert/strict");
const { EventEmitter, once } = require("node:events");
const { createClient } = require("redis");

async function main() {
  const db = await createClient({ url: `redis://localhost:${process.env.PORT}` }).connect();
  await db.setEx("text", 60, "é");
  assert.equal(await db.get("text"), "é");
  await db.zAdd("ranks", { score: 1.5, value: "ada" });
  assert.equal(await db.zScore("ranks", "ada"), 1.5);
  assert.deepEqual(await db.multi().incr("count").incr("count").exec(), [1, 2]);

  const [listener, inbox] = [await db.duplicate().connect(), new EventEmitter()];
  await listener.subscribe("news", (message) => inbox.emit("message", message));
  const heard = once(inbox, "message");
  await db.publish("news", "hello");
  assert.deepEqual(await heard, ["hello"]);
  await Promise.all([db.close(), listener.close()]);
  console.log("done");
}

main();
