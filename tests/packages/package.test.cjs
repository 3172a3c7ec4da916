// The npm package, once it is installed. scripts/try-packages runs this.

const assert = require("node:assert/strict");
const { spawnSync } = require("node:child_process");
const fs = require("node:fs");
const { test } = require("node:test");
const { setTimeout } = require("node:timers/promises");
const { fixture, start } = require("reddle");
const { createClient } = require("redis");

async function connect(t, server) {
  const db = await createClient({ url: server.url }).connect();
  t.after(() => db.destroy());
  return db;
}

async function eventually(holds) {
  const deadline = Date.now() + 30_000;
  while (!holds()) {
    assert.ok(Date.now() < deadline);
    await setTimeout(10);
  }
}

function isRunning(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

test("the clock and checkpoints work behind a password", async (t) => {
  const server = await fixture(t, { requirepass: "a b@/é" });
  const db = await connect(t, server);
  assert.ok((await db.info()).includes(`reddle_version:${require("reddle/package.json").version}\r\n`));
  await server.freezeClock();
  await db.setEx("session", 60, "ada");
  await server.saveCheckpoint("früh");
  await server.advanceClock(59_500);
  assert.equal(await db.pTTL("session"), 500);
  await server.advanceClock(500);
  assert.equal(await db.exists("session"), 0);
  await server.resumeClock();
  assert.match(await db.info(), /clock_frozen:0/);
  await server.resetClock();
  await server.restoreCheckpoint("früh");
  assert.equal(await db.get("session"), "ada");
  await server.dropCheckpoint("früh");
  await assert.rejects(server.restoreCheckpoint("früh"), /no such checkpoint/);
});

test("a fixture takes settings, and ends with its test", async (t) => {
  fs.writeFileSync("seed.redis", "SET greeting hello\n");
  let folder;
  await t.test("seeded", async (t) => {
    const db = await connect(t, await fixture(t, { "seed-file": "seed.redis", appendonly: true }));
    assert.equal(await db.get("greeting"), "hello");
    folder = (await db.configGet("dir")).dir;
    assert.ok(fs.existsSync(`${folder}/appendonlydir`));
  });
  assert.ok(!fs.existsSync(folder));
});

test("a failed start names its cause", async () => {
  await assert.rejects(start({ maxmemroy: 1 }), /maxmemroy/);
});

for (const [how, ending, signal] of [
  ["is killed", "process.kill(process.pid, 'SIGKILL')", "SIGKILL"],
  ["forgets to stop the server", "db.destroy()", null],
]) {
  test(`nothing is left when Node ${how}`, async () => {
    const program = `
      import { start } from "reddle";
      import { createClient } from "redis";
      const db = await createClient({ url: (await start()).url }).connect();
      console.log(JSON.stringify([(await db.info()).match(/process_id:(\\d+)/)[1], (await db.configGet("dir")).dir]));
      ${ending};`;
    const run = spawnSync(process.execPath, ["--input-type=module", "--eval", program], { timeout: 60_000 });
    assert.equal(run.signal, signal);
    const [pid, folder] = JSON.parse(run.stdout);
    await eventually(() => !isRunning(Number(pid)) && !fs.existsSync(folder));
  });
}
