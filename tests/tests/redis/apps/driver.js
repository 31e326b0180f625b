// The scripts' side of driver.rs.

const readline = require("node:readline");

const password = process.env.PASSWORD;
const connection = {
  name: "test",
  sentinels: JSON.parse(process.env.SENTINELS).map(([host, port]) => ({ host, port })),
  password,
  sentinelPassword: password,
};

// Calls the operation with each number of the input.
async function serve(operation) {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    await operation(Number(line)).then(
      () => console.log(`acknowledged ${line} ${Math.round(performance.now())}`),
      (error) => console.log(`failed ${line} ${error}`),
    );
  }
  console.log("finished");
}

module.exports = { connection, serve };
