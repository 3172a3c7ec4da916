// ioredis through Sentinel, given the Sentinels' ports. The master is killed after the first line.
const assert = require("node:assert/strict");
const { setTimeout: sleep } = require("node:timers/promises");
const Redis = require("ioredis");

async function main() {
  setTimeout(() => process.exit(1), 60_000).unref();
  const sentinels = process.argv.slice(2).map((port) => ({ host: "127.0.0.1", port: Number(port) }));
  const db = new Redis({ sentinels, name: "main" });
  // Each try at the dead master is reported.
  db.on("error", () => {});
  const port = async () => (await db.info("server")).match(/tcp_port:(\d+)/)[1];

  await db.set("before", "kept");
  assert.equal(await db.wait(2, 0), 2);
  const first = await port();
  console.log(first);

  while ((await port().catch(() => first)) === first) await sleep(100);
  assert.equal(await db.set("after", "written"), "OK");
  assert.equal(await db.get("before"), "kept");
  console.log(await port());
  db.disconnect();
}

main();
