// One node, as the hub knows it: its problems with their advice, its figures, and a way to forget it.

import { ask, causeOf, now, Refusal } from "./api.js";
import { resetCommands, showCommands } from "./commands.js";
import { byId, h, heading, render, table } from "./dom.js";
import { resetFleet } from "./fleet.js";
import { isTrain, LEVEL_OF, lostOf, pathOf } from "./fleet-api.js";
import { showHistory } from "./node-history.js";
import { releaseText } from "./rollout.js";
import { axis, completeness, frameOf, legend, spans, strip } from "./strip.js";
import { banner, figure } from "./verdict.js";
import { ago, clock, count, duration, sentence, size, some } from "./words.js";

/** @import { Detail, NodeState } from "./fleet-api.js" */

/** @type {Record<NodeState, string>} */
const HEADLINES = { ok: "is well", warning: "needs attention", critical: "is in trouble", silent: "is silent" };

let shown = "";
/** Whether "Forget" has been pressed once, and why the hub has not done it. */
let forgetting = { isAsked: false, error: "" };

/** @param {string} name @param {Detail} node */
function verdict(name, node) {
  const { state, problems, used_bytes: used, max_bytes: max, full_in_s: left } = node;
  const way = node.carried_by ? `, by ${node.carried_by}` : "";
  const text = `Its latest report is of ${clock(node.reported_at)}, and came ${ago(node.heard_at)}${way}.`;
  const meter = h("span.meter", {}, h("i", { style: `width: ${max ? (100 * used) / max : 0}%` }));
  const figures = [
    figure("On the way", count(node.missing), `${count(node.queued)} in its queue`),
    figure("Lost", count(lostOf(node)), "will not come"),
    figure("Store", size(used), meter, `of ${size(max)}`),
    figure(
      "Full in",
      left === null ? "–" : left ? duration(left) : "now",
      left === null ? "no rate seen" : "as reported",
    ),
  ];
  const items = problems.map(({ level, what, advice }) =>
    h(`li.${LEVEL_OF[level]}`, {}, h("b", {}, sentence(what)), advice && ` ${sentence(advice)}`),
  );
  return h(
    `div.card.verdict.${LEVEL_OF[state]}`,
    {},
    banner(LEVEL_OF[state], `${name} ${HEADLINES[state]}`, text),
    h("dl.figures", {}, figures),
    items.length > 0 && h("ul.findings", {}, items),
  );
}

/** @param {Detail} node @param {() => void} redraw */
function readings(node, redraw) {
  const frame = frameOf(Date.parse(node.known_since), now());
  const lost = Object.entries(node.lost).flatMap(([way, number]) => (number > 0 ? `${count(number)} ${way}` : []));
  const words = [completeness(node), node.unknown, lost.length > 0 && `lost: ${lost.join(", ")}`];
  const text = words.flatMap((one) => (one ? sentence(one) : [])).join(" ");
  return [
    heading("Readings", spans(frame, redraw)),
    h("div.card.readings", {}, h("p", {}, text), strip(node, frame), axis(frame), legend()),
  ];
}

/** @param {number | null} seconds */
function clockError(seconds) {
  if (seconds === null) return "not known";
  return seconds === 0 ? "right" : `${duration(Math.abs(seconds))} ${seconds > 0 ? "ahead" : "behind"}`;
}

/** @param {Detail} node */
function condition(node) {
  const facts = Object.entries({
    Role: node.role,
    Version: node.version,
    Configuration: releaseText(node.release) || "its local file",
    "Known since": clock(node.known_since),
    Restarts: count(node.restarts),
    Clock: clockError(node.clock_error_s),
    "Dead letters": count(node.dead),
    Alarms: count(node.alarms),
    "Silent devices": count(node.silent_devices),
  }).map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value)));
  const uplinks = Object.entries(node.uplinks).map(
    ([name, { state, queued, budget_bytes: most, budget_used: used }]) => [
      name,
      state,
      count(queued),
      most === undefined ? "–" : `${size(used ?? 0)} of ${size(most)}`,
    ],
  );
  const columns = ["Uplink", "State", "Queued", "Budget"];
  return [
    heading("At its latest report"),
    h("div.card.condition", {}, h("dl", {}, facts), uplinks.length > 0 && h("div", {}, table(columns, uplinks))),
  ];
}

/** @param {string} name @param {Detail} node */
function showForget(name, node) {
  const turn = (/** @type {boolean} */ isAsked, error = "") => {
    forgetting = { isAsked, error };
    if (name === shown) showForget(name, node);
  };
  const forget = async () => {
    try {
      await ask(`${pathOf(name)}/forget`, { method: "POST" });
      turn(false);
      resetFleet();
      location.hash = "fleet";
    } catch (error) {
      turn(false, `That did not work: ${causeOf(error)}.`);
    }
  };
  const { isAsked, error } = forgetting;
  const missing = node.missing > 0 ? ` The hub stops waiting for ${some(node.missing)}.` : "";
  const text = isAsked
    ? `Its history is deleted, and commands that have not reached it are cancelled.${missing}`
    : "For a node that has been removed. Its next report makes it known again.";
  // The second press of a double click lands on "Keep it".
  const buttons = [
    isAsked && h("button.primary", { type: "button", onclick: forget }, "Yes, forget it"),
    h("button.ask", { type: "button", onclick: () => turn(!isAsked) }, isAsked ? "Keep it" : "Forget this node"),
  ];
  const words = h(error ? "p.error" : "p.note", { role: "status" }, error || text);
  render(byId("forget"), h("div.card.head", {}, words, h("div.controls", {}, buttons)));
}

/** @param {string} name */
function showUnknown(name) {
  byId("member").hidden = true;
  const words = banner("warn", `The hub knows no node “${name}”`, "It has not reported yet, or was forgotten.");
  render(byId("verdict"), h("div.card.verdict.warn.silent", {}, words));
}

/** Returns what draws the answer. @param {string} name @param {() => void} refresh Asks the hub anew. */
export async function readNode(name, refresh) {
  /** @type {Detail | null} */
  const node = await ask(pathOf(name)).catch((error) => {
    if (error instanceof Refusal && error.status === 404) return null;
    throw error;
  });
  return function draw() {
    if (!node) return showUnknown(name);
    if (name !== shown) {
      shown = name;
      forgetting = { isAsked: false, error: "" };
      resetCommands();
    }
    render(byId("verdict"), verdict(name, node));
    render(byId("member-facts"), !isTrain(node) && readings(node, draw), condition(node));
    showHistory(node.history);
    showCommands(name, node.commands, refresh);
    showForget(name, node);
  };
}
