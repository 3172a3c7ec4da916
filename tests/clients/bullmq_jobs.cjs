// Runs jobs of each kind through two BullMQ workers, and checks that each is done exactly once.
const assert = require("node:assert/strict");
const { FlowProducer, Queue, Worker } = require("bullmq");

const options = { connection: { host: "127.0.0.1", port: Number(process.env.PORT) } };
const done = [];

async function work(job) {
  if (job.name === "retried" && job.attemptsMade < 2) throw new Error("not yet");
  if (job.name === "delayed") assert(Date.now() >= job.timestamp + 200);
  if (job.name === "parent") assert.deepEqual(Object.values(await job.getChildrenValues()), [job.data.n]);
  done.push(`${job.name} ${job.data.n}`);
  return job.data.n;
}

async function main() {
  const [queue, flows, wanted] = [new Queue("q", options), new FlowProducer(options), []];
  const workers = [1, 2].map(() => new Worker("q", work, { ...options, concurrency: 4 }));
  for (let n = 1; n <= 25; n++) {
    const job = { queueName: "q", data: { n } };
    await queue.add("plain", { n });
    await queue.add("delayed", { n }, { delay: 200 });
    await queue.add("retried", { n }, { attempts: 3, backoff: 20 });
    await flows.add({ ...job, name: "parent", children: [{ ...job, name: "child" }] });
    wanted.push(...["plain", "delayed", "retried", "parent", "child"].map((name) => `${name} ${n}`));
  }
  while ((await queue.getCompletedCount()) < wanted.length) {
    assert.equal(await queue.getFailedCount(), 0);
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
  await Promise.all([...workers, queue, flows].map((part) => part.close()));
  assert.deepEqual(done.sort(), wanted.sort());
}

setTimeout(() => assert.fail("jobs were lost"), 60_000).unref();
// Node also exits when `main` hangs with nothing left open.
process.exitCode = 1;
main().then(() => {
  process.exitCode = 0;
});
