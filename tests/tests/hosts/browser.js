// Keeps a page open in headless Chromium, and prints what it shows as a line of JSON whenever that changes.
// A line on standard input names a file for a screenshot, and the end of that input closes the browser.

const { execFileSync } = require("node:child_process");
const readline = require("node:readline");
const { chromium } = require("playwright-core");

function look() {
  const { document } = globalThis;
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const texts = (selector, within) => all(selector, within).map((element) => element.textContent);
  return {
    name: texts("#name")[0],
    verdict: texts("#verdict")[0],
    problems: texts("#problems li"),
    links: all("nav a").map((link) => link.href),
    shards: all(".shard").map((shard) => ({
      leader: texts(".node.leader text", shard).map(Number),
      hops: all(".hop", shard).length,
      states: texts("td:nth-child(2)", shard),
    })),
    readings: Object.fromEntries(all(".chart").map((chart) => [texts("h2", chart), texts("span", chart).join(" ")])),
    elections: all(".chart:first-child .election").length,
    markup: document.documentElement.outerHTML.match(/secret|<b>/g) ?? [],
  };
}

async function main([url]) {
  const browser = await chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*"],
  });
  const page = await browser.newPage({ viewport: { width: 1200, height: 400 } });
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => message.text().includes("net::ERR_") || faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  await page.goto(url);

  let isOpen = true;
  const input = readline.createInterface({ input: process.stdin });
  input.on("line", (path) => page.screenshot({ path, fullPage: true }));
  input.on("close", () => (isOpen = false));
  for (let last; isOpen; await page.waitForTimeout(100)) {
    const seen = JSON.stringify({ ...(await page.evaluate(look)), faults });
    if (seen !== last) console.log((last = seen));
  }
  await browser.close();
}

main(process.argv.slice(2));
