// ioredis's cluster client counts on many keys until its input closes, and then checks every count.
const assert = require("node:assert/strict");
const { Cluster } = require("ioredis");

async function main() {
  const db = new Cluster([{ host: "127.0.0.1", port: Number(process.env.PORT) }]);
  const keys = Array.from({ length: 200 }, (_, number) => `node:${number}`);
  const onAll = (command) => Promise.all(keys.map((key) => db[command](key)));
  process.stdin.resume();
  let rounds = 0;
  while (!process.stdin.readableEnded) {
    rounds += 1;
    assert.deepEqual(new Set(await onAll("incr")), new Set([rounds]));
    console.log("round");
  }
  assert.deepEqual(new Set(await onAll("get")), new Set([String(rounds)]));
  db.disconnect();
}

main();
