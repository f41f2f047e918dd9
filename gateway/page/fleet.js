// A hub's nodes, worst first, with a search and filters.

import { ask } from "./api.js";
import { byId, field, h, lamp, render } from "./dom.js";
import { isTrain, LEVEL_OF, linkTo, lostOf, STATES } from "./fleet-api.js";
import { showFleetVerdict } from "./fleet-verdict.js";
import { releaseText, rollout } from "./rollout.js";
import { axis, completeness, frameOf, legend, spans, strip } from "./strip.js";
import { ago, count, facts, sentence, some, sum } from "./words.js";

/** @import { Status } from "./api.js" */
/** @import { Fleet, FleetNode } from "./fleet-api.js" */
/** @typedef {{ name: string, node: FleetNode, words: string }} Row */

const ROWS = 50;
/** A large fleet is asked for less often: by a second for each this many nodes. */
const NODES_PER_S = 100;
const LONGEST_WAIT_MS = 30000;
const byName = new Intl.Collator("en", { numeric: true }).compare;

/** @type {Record<string, (node: FleetNode) => boolean>} */
const FILTERS = {
  All: () => true,
  Problems: (node) => node.state !== "ok",
  Incomplete: (node) => !isTrain(node) && (node.missing > 0 || node.unknown !== null),
  Stations: (node) => !isTrain(node),
  Trains: isTrain,
};

/** @type {{ fleet: Fleet, rows: Row[], due: number } | undefined} */
let known;
let filter = "All";
let limit = ROWS;

/** Equal states go by name, so that rows do not move under a finger. @param {Fleet} fleet @returns {Row[]} */
function rowsOf(fleet) {
  const rows = Object.entries(fleet.nodes).map(([name, node]) => {
    const words = [
      name,
      node.state,
      node.version,
      releaseText(node.release),
      ...node.problems.map((problem) => problem.what),
    ];
    return { name, node, words: words.join("\n").toLowerCase() };
  });
  const rank = (/** @type {Row} */ { node }) => 2 * STATES.indexOf(node.state) + Number(isTrain(node));
  return rows.sort((a, b) => rank(a) - rank(b) || byName(a.name, b.name));
}

/** @param {Row} row @param {import("./strip.js").Frame} frame */
function item({ name, node }, frame) {
  const [worst, ...others] = node.problems;
  const lost = lostOf(node);
  const figures = isTrain(node)
    ? [`${some(sum(Object.values(node.uplinks).map((uplink) => uplink.queued)))} on board at its last report`]
    : [completeness(node), node.missing > 0 && `${count(node.missing)} on the way`];
  const link = h(
    "a.row",
    { href: linkTo(name) },
    h("div.who", {}, h("b", {}, name), lamp(LEVEL_OF[node.state], node.state)),
    h("div.note.heard", {}, facts([isTrain(node) ? "train" : "station", `heard ${ago(node.heard_at)}`])),
    !isTrain(node) && strip(node, frame),
    h("div.note.sums", {}, facts([...figures, lost > 0 && `${count(lost)} lost`, releaseText(node.release)])),
    worst &&
      h(
        `p.worst.${LEVEL_OF[worst.level]}`,
        {},
        sentence(worst.what),
        others.length > 0 && ` And ${others.length} more.`,
      ),
  );
  return h("li", {}, link);
}

/** @param {string} name @param {Row[]} rows */
function filterButton(name, rows) {
  const onclick = () => {
    filter = name;
    narrow();
  };
  const number = rows.filter(({ node }) => FILTERS[name]?.(node)).length;
  const attributes = { type: "button", "data-filter": name, "aria-pressed": String(name === filter), onclick };
  return h("button", attributes, `${name} `, h("span.note", {}, count(number)));
}

function showMore() {
  limit += ROWS;
  draw();
}

function draw() {
  if (!known) return;
  const { fleet, rows } = known;
  const wanted = field("fleet-search").value.trim().toLowerCase();
  const searched = rows.filter((row) => row.words.includes(wanted));
  const found = searched.filter(({ node }) => FILTERS[filter]?.(node));
  const frame = frameOf(Math.min(...rows.map(({ node }) => Date.parse(node.known_since))), Date.parse(fleet.now));
  const filters = Object.keys(FILTERS).map((name) => filterButton(name, searched));
  const items = found.slice(0, limit).map((row) => item(row, frame));
  const more = Math.min(ROWS, found.length - limit);
  const none = rows.length ? "No node matches." : "Give each station and train “fleet.via”.";
  render(byId("fleet-count"), found.length > limit && `the worst ${count(limit)} of ${count(found.length)}`);
  render(
    byId("fleet-filters"),
    h("div.choice", { role: "group", "aria-label": "Filter" }, filters),
    spans(frame, draw),
  );
  render(
    byId("fleet-list"),
    rollout(fleet),
    items.length > 0
      ? h("div.card", {}, h("div.row.scales", {}, legend(), axis(frame)), h("ol", {}, items))
      : h("p.card.empty", {}, none),
    more > 0 && h("button.more", { type: "button", onclick: showMore }, `Show ${count(more)} more`),
  );
}

function narrow() {
  limit = ROWS;
  draw();
}

/** Asks the hub if that is due. Returns what draws the answer. @param {Status} status */
export async function readFleet(status) {
  if (!known || performance.now() >= known.due) {
    /** @type {Fleet} */
    const fleet = await ask("api/fleet");
    const rows = rowsOf(fleet);
    known = { fleet, rows, due: performance.now() + Math.min(LONGEST_WAIT_MS, (1000 * rows.length) / NODES_PER_S) };
  }
  const { fleet } = known;
  return () => {
    showFleetVerdict(fleet, status);
    draw();
  };
}

/** Forgets the answer, as for another gateway or after a change. */
export function resetFleet() {
  known = undefined;
}

field("fleet-search").addEventListener("input", narrow);
