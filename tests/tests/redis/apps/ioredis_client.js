// Adds each number to a set in database 1.

const Redis = require("ioredis");
const { connection, serve } = require("./driver");

const client = new Redis({ ...connection, db: 1 });

serve((number) => client.sadd("numbers", number)).then(() => client.disconnect());
