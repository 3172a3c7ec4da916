// ioredis, given nothing but the port.
const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

async function main() {
  const db = new Redis(Number(process.env.PORT));
  await db.set("text", "é", "EX", 60);
  assert.equal(await db.get("text"), "é");
  await db.hset("hash", { a: 1 });
  assert.deepEqual({ ...(await db.hgetall("hash")) }, { a: "1" });
  assert.deepEqual(await db.multi().incr("count").exec(), [[null, 1]]);

  const listener = db.duplicate();
  await listener.subscribe("news");
  const heard = once(listener, "message");
  await db.publish("news", "hello");
  assert.deepEqual(await heard, ["news", "hello"]);
  await Promise.all([db.quit(), listener.quit()]);
  console.log("done");
}

main();
