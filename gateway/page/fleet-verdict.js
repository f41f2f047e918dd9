// One answer for the whole line, and the four figures behind it.

import { piles } from "./dead.js";
import { byId, h, render } from "./dom.js";
import { isTrain, LEVEL_OF, lostOf, STATES } from "./fleet-api.js";
import { banner, figure, findings } from "./verdict.js";
import { clock, count, duration, some, sum } from "./words.js";

/** @import { Status } from "./api.js" */
/** @import { Fleet, FleetNode } from "./fleet-api.js" */

/** @param {FleetNode[]} nodes */
function headlineOf(nodes) {
  const troubled = nodes.filter((node) => node.state !== "ok").length;
  if (nodes.length === 0) return "No node has reported yet";
  return troubled ? `${some(troubled, "node")} need${troubled === 1 ? "s" : ""} attention` : "The line is well";
}

/** The time until which every station is complete, or else why there is none. @param {FleetNode[]} stations */
function completeUntil(stations) {
  const times = stations.flatMap(({ complete_until: until }) => (until ? Date.parse(until) : []));
  const unknown = stations.length - times.length;
  if (stations.length === 0) return { text: "A station is listed once a train has brought its first report." };
  if (unknown > 0) return { text: `The hub cannot tell what is missing from ${some(unknown, "station")}.` };
  const time = Math.min(...times);
  const fate = stations.some(lostOf) ? "has arrived, or is counted as lost" : "has arrived";
  return { time, text: `Every reading from before ${clock(time)} ${fate}.` };
}

/** The hub's own worst trouble, since the line's readings end there. @param {Status} status */
function ofHub(status) {
  const dead = sum(piles(status).map((pile) => pile.number));
  const found = findings(status, { full_in_s: null, drops_oldest: false }, dead);
  return found.find(({ level }) => level === "bad" || level === "warn");
}

/** @param {Fleet} fleet @param {Status} status */
export function showFleetVerdict(fleet, status) {
  const nodes = Object.values(fleet.nodes);
  const stations = nodes.filter((node) => !isTrain(node));
  const { time, text } = completeUntil(stations);
  const own = ofHub(status);
  const ofNodes = nodes.length ? LEVEL_OF[fleet.state] : "warn";
  const isHubWorse = own && (own.level === "bad" || ofNodes === "good");
  const level = isHubWorse ? own.level : ofNodes;
  const states = STATES.flatMap((state) => {
    const number = nodes.filter((node) => node.state === state).length;
    return number > 0 && state !== "ok" ? `${count(number)} ${state}` : [];
  });
  const behind = time === undefined ? "–" : duration((Date.parse(fleet.now) - time) / 1000);
  const figures = [
    figure("Stations", count(stations.length), `and ${some(nodes.length - stations.length, "train")}`),
    figure("Behind", behind, time === undefined ? "not known" : "at the most"),
    figure("On the way", count(sum(stations.map((node) => node.missing))), "messages"),
    figure("Lost", count(sum(stations.map(lostOf))), "will not come"),
  ];
  const headline = isHubWorse ? "The hub needs attention" : headlineOf(nodes);
  const link = h("a", { href: "#verdict" }, "See this gateway");
  render(
    byId("verdict"),
    h(
      `div.card.verdict.${level}`,
      {},
      banner(level, headline, states.length ? `${states.join(", ")}. ${text}` : text),
      h("dl.figures", {}, figures),
      own && h("ul.findings", {}, h(`li.${own.level}`, {}, `At the hub: ${own.text} `, link)),
    ),
  );
}
