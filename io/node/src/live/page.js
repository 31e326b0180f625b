// Draws `live.json` once a second. Whatever comes from the node goes into the page as text, never as markup.

/**
 * @typedef {{id: number, state: string, duty: string, lag: number | null}} Member
 * @typedef {{shard: number, leader: number | null, preferred_leader: number | null, ring: number[], members: Member[]}} Shard
 * @typedef {[number, number] | null} Latency The median and the 99th percentile, in microseconds.
 * @typedef {{
 *   age_s: number, has_new_leader: boolean, requests: number, request_bytes: number, redis_commands: number,
 *   commit: Latency, sync: Latency, redis: Latency,
 * }} Point
 * @typedef {{
 *   name: string, node: number, version: string, has_redis: boolean, pages: {id: number, address: string}[],
 *   problems: string[], shards: Shard[], history: Point[],
 * }} Live
 * @typedef {{label: string, tone: string, value: (point: Point) => number | undefined}} Line
 * @typedef {{title: string, unit: (value: number) => string, lines: Line[]}} Chart
 */

const PERIOD_MS = 1000;
const TIMEOUT_MS = 3000;
const SVG_TAGS = new Set(["svg", "g", "circle", "path", "text", "marker", "title"]);

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Element | string)[]} children
 * @returns {Element}
 */
function make(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, String(value)));
  element.append(...children);
  return element;
}

/**
 * Leaves alone what has not changed, so that text stays selected and a link keeps the focus.
 * @param {string} selector
 * @param {(Element | string)[]} children
 * @returns {Element}
 */
function fill(selector, ...children) {
  const element = /** @type {Element} */ (document.querySelector(selector));
  const draft = /** @type {Element} */ (element.cloneNode());
  draft.append(...children);
  if (!draft.isEqualNode(element)) element.replaceChildren(...draft.childNodes);
  return element;
}

/** @type {(step: number, units: string[]) => (value: number) => string} */
const scaled = (step, units) => (value) => {
  const power = Math.min(units.length - 1, Math.max(0, Math.floor(Math.log(value) / Math.log(step) + 1e-9)));
  return `${Number((value / step ** power).toPrecision(3))}${units[power]}`;
};
const asRate = scaled(1000, ["/s", "k/s", "M/s"]);
const asByteRate = scaled(1000, [" B/s", " kB/s", " MB/s", " GB/s"]);
const asTime = scaled(1000, [" µs", " ms", " s"]);

/** @type {(state: string) => string} */
const toneOf = (state) => (state === "serving" ? "good" : state === "down" || state === "stalled" ? "bad" : "warn");

/**
 * The members on a circle, and an arrow for each hop of the token.
 * @param {Shard} shard
 * @returns {Element}
 */
function drawRing({ shard, leader, ring, members }) {
  const orbit = members.length > 1 ? 68 : 0;
  const radius = Math.min(21, 105 / members.length);
  /** @type {(id: number) => number} */
  const indexOf = (id) => members.findIndex((member) => member.id === id);
  /** @type {(id: number) => [number, number]} */
  const place = (id) => {
    const angle = (2 * Math.PI * indexOf(id)) / members.length;
    return [orbit * Math.sin(angle), -orbit * Math.cos(angle)];
  };
  const hops = (ring.length > 1 ? ring : []).map((id, at) => {
    const next = ring[(at + 1) % ring.length];
    const [[x1, y1], [x2, y2]] = [place(id), place(next)];
    // A hop to a neighbour follows the circle, and any other keeps clear of the nodes that it skips. A ring of two is a lens.
    const isToNeighbour = (indexOf(id) + 1) % members.length === indexOf(next);
    const bend = ring.length === 2 ? 0.7 / members.length : isToNeighbour ? 0.75 / members.length : -0.1;
    const [bendX, bendY] = [(x1 + x2) / 2 + (y2 - y1) * bend, (y1 + y2) / 2 - (x2 - x1) * bend];
    /** @type {(x: number, y: number) => string} */
    const edge = (x, y) => {
      const share = (radius * 1.25) / Math.hypot(bendX - x, bendY - y);
      return `${x + (bendX - x) * share} ${y + (bendY - y) * share}`;
    };
    return make("path", { class: "hop", d: `M ${edge(x1, y1)} Q ${bendX} ${bendY} ${edge(x2, y2)}`, "marker-end": `url(#arrow-${shard})` });
  });
  const nodes = members.map(({ id, state, duty }) => {
    const [x, y] = place(id);
    const tone = state !== "serving" ? toneOf(state) : ring.includes(id) || id === leader ? "main" : "faint";
    return make(
      "g",
      { class: `node ${tone} ${state} ${duty}` },
      make("title", {}, `Node ${id}: ${state}, ${duty}`),
      make("circle", { cx: x, cy: y, r: radius }),
      make("text", { x, y, "font-size": radius * 0.8 }, String(id)),
    );
  });
  const arrow = { id: `arrow-${shard}`, viewBox: "0 0 8 8", refX: 6, refY: 4, markerWidth: 4.5, markerHeight: 4.5, orient: "auto" };
  return make(
    "svg",
    { viewBox: members.length === 3 ? "-95 -95 190 168" : "-95 -95 190 190", role: "img", "aria-label": `Ring: ${ring.join(", ") || "none"}` },
    make("marker", arrow, make("path", { class: "arrowhead", d: "M 0 0 L 8 4 L 0 8 Z" })),
    make("circle", { class: "orbit", r: orbit }),
    ...hops,
    ...nodes,
  );
}

/**
 * @param {Shard} shard
 * @returns {Element}
 */
function drawShard(shard) {
  const rows = shard.members.map(({ id, state, duty, lag }) =>
    make(
      "tr",
      {},
      make("td", {}, String(id)),
      make("td", { class: toneOf(state) }, state),
      make("td", {}, duty),
      make("td", {}, lag === null ? "–" : lag.toLocaleString("en")),
    ),
  );
  const head = make("tr", {}, ...["Node", "State", "Duty", "Lag"].map((name) => make("th", {}, name)));
  const preferred = shard.preferred_leader === null ? "" : `, node ${shard.preferred_leader} is preferred`;
  const leader = shard.leader === null ? make("span", { class: "bad" }, "no leader") : make("span", { class: "faint" }, `node ${shard.leader} leads${preferred}`);
  return make(
    "article",
    { class: "shard" },
    make("div", { class: "title" }, make("h2", {}, `Shard ${shard.shard}`), leader),
    make("div", { class: "members" }, drawRing(shard), make("table", {}, head, ...rows)),
  );
}

/** @type {(title: string, unit: Chart["unit"], value: Line["value"]) => Chart} */
const rateChart = (title, unit, value) => ({ title, unit, lines: [{ label: "", tone: "main", value }] });

/** @type {(title: string, latency: (point: Point) => Latency) => Chart} */
const latencyChart = (title, latency) => ({
  title,
  unit: asTime,
  lines: [
    { label: "p50 ", tone: "main", value: (point) => latency(point)?.[0] },
    { label: "p99 ", tone: "second", value: (point) => latency(point)?.[1] },
  ],
});

/** @type {(live: Live) => Chart[]} */
const chartsOf = ({ has_redis }) => [
  rateChart("Requests delivered", asRate, (point) => point.requests),
  rateChart("Bytes delivered", asByteRate, (point) => point.request_bytes),
  ...(has_redis ? [rateChart("Redis commands", asRate, (point) => point.redis_commands)] : []),
  latencyChart("Commit latency", (point) => point.commit),
  latencyChart("Disk sync", (point) => point.sync),
  ...(has_redis ? [latencyChart("Redis latency", (point) => point.redis)] : []),
];

/**
 * @param {Chart} chart
 * @param {Point[]} history
 * @returns {Element}
 */
function drawChart({ title, unit, lines }, history) {
  const [left, right, top, bottom] = [58, 358, 8, 98];
  const minutes = Math.max(1, Math.ceil((history[0]?.age_s ?? 0) / 60));
  const most = Math.max(2, ...lines.flatMap((line) => history.map((point) => line.value(point) ?? 0)));
  const decade = 10 ** Math.floor(Math.log10(most));
  const ceiling = decade * ([1, 2, 3, 4, 6, 8].find((step) => step * decade >= most) ?? 10);
  /** @type {(point: Point) => string} */
  const x = (point) => (right - ((right - left) * point.age_s) / (minutes * 60)).toFixed(1);
  /** @type {(value: number) => number} */
  const y = (value) => bottom - ((bottom - top) * value) / ceiling;

  const grid = [0, ceiling / 2, ceiling].flatMap((value) => [
    make("path", { class: "grid", d: `M ${left} ${y(value)} H ${right}` }),
    make("text", { class: "end", x: left - 6, y: y(value) + 3 }, value ? unit(value) : "0"),
  ]);
  const elections = history.filter((point) => point.has_new_leader);
  const paths = lines.map(({ tone, value }) => {
    // A second without a value breaks the line, and one that stands alone is a dot.
    const steps = history.map((point, at) => {
      const [here, before] = [value(point), at > 0 ? value(history[at - 1]) : undefined];
      return here === undefined ? "" : `${before === undefined ? "M" : "L"} ${x(point)} ${y(here).toFixed(1)} h 0`;
    });
    return make("path", { class: `line ${tone}`, d: steps.join(" ") });
  });
  const latest = history.at(-1);
  const readings = lines.map(({ label, tone, value }) => {
    const now = latest && value(latest);
    return make("span", { class: tone }, label + (now === undefined ? "–" : unit(now)));
  });
  return make(
    "article",
    { class: "chart" },
    make("div", { class: "title" }, make("h2", {}, title), ...readings),
    make(
      "svg",
      { viewBox: "0 0 360 114", role: "img", "aria-label": `${title} over the last ${minutes} min` },
      ...grid,
      ...elections.map((point) => make("path", { class: "election", d: `M ${x(point)} ${top} V ${bottom}` })),
      ...paths,
      make("text", { x: left, y: 112 }, `${minutes} min ago`),
      make("text", { class: "end", x: right, y: 112 }, "now"),
    ),
  );
}

/**
 * @param {string} verdict
 * @param {string} tone
 * @param {string[]} problems
 */
function drawVerdict(verdict, tone, problems) {
  fill("#verdict", verdict).setAttribute("class", tone);
  fill("#problems", ...problems.map((problem) => make("li", {}, problem)));
}

/** @param {Live} live */
function draw(live) {
  const { name, node, problems, shards } = live;
  document.title = `${name} · node ${node} · htring`;
  fill("#name", name);
  const links = live.pages.map(({ id, address }) =>
    id === node ? make("span", { "aria-current": "page" }, `node ${id}`) : make("a", { href: `//${address}/` }, `node ${id}`),
  );
  fill("#nodes", ...links);
  if (shards.some((shard) => shard.leader === null)) drawVerdict("No leader", "bad", problems);
  else if (problems.length > 0) drawVerdict(`${problems.length} problem${problems.length > 1 ? "s" : ""}`, "warn", problems);
  else drawVerdict("All is well", "good", problems);
  fill("#shards", ...shards.map(drawShard));
  fill("#charts", ...chartsOf(live).map((chart) => drawChart(chart, live.history)));
  fill("#origin", `As node ${node} (htring ${live.version}) sees it. Latencies and Redis commands are its own. A dashed line marks a new leader.`);
}

/** @type {Date | undefined} */
let heardAt;
for (;;) {
  /** @type {Live | undefined} */
  const live = await fetch("live.json", { signal: AbortSignal.timeout(TIMEOUT_MS) })
    .then((response) => response.json())
    .catch(() => undefined);
  document.querySelector("main")?.classList.toggle("stale", !live);
  if (live) {
    draw(live);
    heardAt = new Date();
  } else {
    const since = heardAt ? `, so this is how things stood at ${heardAt.toLocaleTimeString()}` : "";
    drawVerdict("No answer", "bad", [`this node does not answer${since}; the other nodes have the same page`]);
  }
  await new Promise((resume) => setTimeout(resume, PERIOD_MS));
}
