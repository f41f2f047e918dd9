// Asks the gateway once a second while the page is in view, and hands the answers to each part.

import { ask, causeOf, choose, hasToken, Refusal, useToken } from "./api.js";
import { showCharts, span } from "./charts.js";
import { piles, resetDead, showDead } from "./dead.js";
import { resetDevices, showDevices } from "./devices.js";
import { byId, field, h, lamp, render } from "./dom.js";
import { readFleet, resetFleet } from "./fleet.js";
import { nodeInAddress } from "./fleet-api.js";
import { showFlow } from "./flow.js";
import { isStation, readLine, showLine } from "./line.js";
import { resetLive } from "./live.js";
import { readNode } from "./node.js";
import { showSources } from "./sources.js";
import { showTrains } from "./trains.js";
import { showReporting, showSilence, showVerdict } from "./verdict.js";
import { duration, sentence, sum } from "./words.js";

/** @import { Status } from "./api.js" */

const EVERY_MS = 1000;
/** Rates are taken over this many answers. */
const REMEMBERED = 4;
/** The ids of the page's views. One is shown at a time. */
const VIEWS = ["fleet", "member", "details"];

/** The gateways of a line, or none on a gateway's own page. @type {string[] | undefined} */
let line;
let [chosen, timer, round] = ["", 0, 0];
/** Oldest first. @type {{ at: number, status: Status }[]} */
let recent = [];

/** How fast a count has risen lately, a second. @param {(status: Status) => number | undefined} read */
function rate(read) {
  const [first, last] = [recent[0], recent.at(-1)];
  if (!first || !last || first === last) return 0;
  return Math.max(0, (1000 * ((read(last.status) ?? 0) - (read(first.status) ?? 0))) / (last.at - first.at));
}

/** @param {string} name */
function turnTo(name) {
  [chosen, recent] = [name, []];
  choose(name);
  resetDevices();
  resetLive();
  resetDead();
  resetFleet();
}

/** A hub opens on its fleet, and a link to any section leads to its own gateway. @param {Status} status */
function viewOf({ fleet }) {
  if (!fleet?.collect) return "details";
  if (nodeInAddress() !== null) return "member";
  return ["", "#fleet"].includes(location.hash) ? "fleet" : "details";
}

/** What all views have. Returns whether the view was hidden. @param {Status} status @param {string} view */
function showFrame(status, view) {
  const wasHidden = byId(view).hidden;
  recent = [...recent.slice(1 - REMEMBERED), { at: performance.now(), status }];
  enter(true);
  document.body.classList.remove("stale");
  for (const id of VIEWS) byId(id).hidden = id !== view;
  render(byId("node"), status.node);
  render(byId("pulse"), lamp("good", "live"));
  render(byId("footer"), `Waystation ${status.version} · up ${duration(status.uptime_s)}`);
  return wasHidden;
}

/** @param {Record<string, string | false>} sections Titles, by where they lead. */
function showLinks(sections) {
  const link = (/** @type {[string, string | false]} */ [id, title]) =>
    title && h("a", { href: `#${id}`, "aria-current": id === "fleet" && !byId(id).hidden && "page" }, title);
  render(byId("nav"), Object.entries(sections).map(link));
}

/** @param {Status} status @param {import("./api.js").History} history @param {number} seconds */
function showGateway(status, history, seconds) {
  showVerdict(status, history, sum(piles(status).map((pile) => pile.number)));
  showReporting(status);
  showFlow(status, rate);
  showCharts(history, seconds, refresh);
  const trains = showTrains(status) && "Contacts";
  showLinks({
    fleet: Boolean(status.fleet?.collect) && "Fleet",
    verdict: "Overview",
    sources: showSources(status) && "Sources",
    charts: "History",
    trains,
    devices: "Devices",
    live: "Live",
    dead: "Dead letters",
  });
}

/** @param {() => boolean} isLatest Whether no later update has begun, as for another gateway. */
async function update(isLatest) {
  line ??= /** @type {string[]} */ (await ask("api/line"));
  const members = await readLine(line);
  if (members.length > 0) {
    if (!chosen) turnTo((members.find(({ status }) => status?.fleet?.collect) ?? members.find(isStation))?.name ?? "");
    const onChoice = (/** @type {string} */ name) => {
      turnTo(name);
      refresh();
    };
    if (members.some((member) => member.status)) showLine(members, chosen, onChoice);
  }
  const status = members.find(({ name }) => name === chosen)?.status ?? (await ask("api/status"));
  const view = viewOf(status);
  if (view !== "details") {
    const draw = await (view === "fleet" ? readFleet(status) : readNode(nodeInAddress() ?? "", refresh));
    if (!isLatest()) return;
    if (showFrame(status, view)) scrollTo(0, 0);
    showLinks({ fleet: "Fleet", verdict: "This gateway" });
    return draw();
  }
  const seconds = span(status.uptime_s);
  const history = await ask(`api/history?seconds=${seconds}`);
  if (!isLatest()) return;
  showFrame(status, view);
  showGateway(status, history, seconds);
  await showDead(piles(status));
  if (isLatest()) await showDevices(status);
}

/** @param {boolean} admitted */
function enter(admitted) {
  byId("main").hidden = !admitted;
  byId("login").hidden = admitted;
}

/** @param {unknown} error */
function fail(error) {
  const last = recent.at(-1);
  enter(true);
  document.body.classList.add("stale");
  render(byId("pulse"), lamp("bad", "no answer"));
  if (error instanceof Refusal && error.status === 410) {
    for (const id of VIEWS) byId(id).hidden = true;
    render(byId("node"), chosen);
    showSilence("This gateway has stopped", "A station keeps its copy of what a train took, and sends it again.");
  } else if (error instanceof Refusal) {
    showSilence("The gateway does not show its state", sentence(causeOf(error)));
  } else {
    const age = last ? ` What you see below is ${duration((performance.now() - last.at) / 1000)} old.` : "";
    showSilence(
      "The gateway does not answer",
      `It has stopped, or you are out of its reach. This page keeps trying.${age}`,
    );
  }
}

async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return;
  const mine = ++round;
  try {
    await update(() => mine === round);
  } catch (error) {
    if (error instanceof Refusal && error.status === 401) {
      enter(false);
      render(byId("login-error"), hasToken() && "That is not this gateway's token.");
      return field("token").focus();
    }
    if (mine === round) fail(error);
  }
  if (mine === round) timer = setTimeout(refresh, EVERY_MS);
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  useToken(field("token").value.trim());
  refresh();
});
document.addEventListener("visibilitychange", refresh);
addEventListener("hashchange", refresh);
addEventListener("resize", () => {
  const last = recent.at(-1);
  if (last && !byId("details").hidden) showFlow(last.status, rate);
});
refresh();
