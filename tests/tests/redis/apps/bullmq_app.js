// With the argument `produce` it enqueues a job for each number, and with `work` it does them.

const { Queue, Worker } = require("bullmq");
const { connection, serve } = require("./driver");

async function produce() {
  const queue = new Queue("jobs", { connection });
  queue.on("error", console.error);
  await serve((number) => queue.add("job", { number }, { delay: number % 10 === 3 ? 500 : 0, attempts: 2 }));
  await queue.close();
}

async function run({ data: { number }, attemptsMade }) {
  if (number % 10 === 7 && attemptsMade === 0) throw new Error("the first attempt fails");
  console.log(`done ${number}`);
}

function work() {
  // By default, a job whose fetch went unanswered comes back only after 30 to 60 s.
  const haste = { lockDuration: 2000, stalledInterval: 1000, maxStalledCount: 10 };
  new Worker("jobs", run, { connection, concurrency: 4, ...haste }).on("error", console.error);
}

({ produce, work })[process.argv[2]]();
