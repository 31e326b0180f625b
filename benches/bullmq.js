// Adds jobs to a new BullMQ queue in bulk, and then times a worker that does them. Prints JSON.

const { randomUUID } = require("node:crypto");
const { Queue, Worker } = require("bullmq");

const USAGE = "usage: node bullmq.js HOST PORT JOBS CONCURRENCY";
const JOBS_PER_BULK = 1000;
const PATIENCE_MS = 30_000;

function fail(reason) {
  console.error(reason);
  process.exit(1);
}

// Ends the program if it is not refreshed in time.
const watchdog = setTimeout(fail, PATIENCE_MS, `no progress for ${PATIENCE_MS} ms`).unref();

async function add(queue, jobs) {
  for (let first = 0; first < jobs; first += JOBS_PER_BULK) {
    const job = (_, at) => ({ name: "job", data: { number: first + at }, opts: { removeOnComplete: true } });
    await queue.addBulk(Array.from({ length: Math.min(JOBS_PER_BULK, jobs - first) }, job));
    watchdog.refresh();
  }
}

function complete(worker, jobs) {
  return new Promise((resolve, reject) => {
    let completed = 0;
    worker.on("completed", () => {
      watchdog.refresh();
      if (++completed === jobs) resolve();
    });
    worker.run().catch(reject);
  });
}

async function perSecond(jobs, work) {
  const began = performance.now();
  await work();
  return Math.round((jobs * 1000) / (performance.now() - began));
}

async function main() {
  const [host, ...rest] = process.argv.slice(2);
  const numbers = rest.map(Number);
  if (numbers.length !== 3 || !numbers.every((it) => Number.isInteger(it) && it > 0)) fail(USAGE);
  const [port, jobs, concurrency] = numbers;

  // The braces keep the queue's keys on one shard.
  const name = `{bench-${randomUUID()}}`;
  const connection = { host, port };
  const queue = new Queue(name, { connection }).on("error", fail);
  const worker = new Worker(name, async () => {}, { connection, concurrency, autorun: false }).on("error", fail);
  await Promise.all([queue.waitUntilReady(), worker.waitUntilReady()]);

  const added = await perSecond(jobs, () => add(queue, jobs));
  const completed = await perSecond(jobs, () => complete(worker, jobs));

  await worker.close();
  await queue.obliterate();
  await queue.close();
  console.log(JSON.stringify({ jobs, concurrency, added_per_second: added, completed_per_second: completed }));
}

main().catch(fail);
