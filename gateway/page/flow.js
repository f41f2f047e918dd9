// The picture of the flow: listeners, routes, queues and uplinks, and wires that move while messages do.

import { byId, h, lamp, render } from "./dom.js";
import { sourceLamp } from "./sources.js";
import { compact, count, duration, facts, routeName, size, some, sum } from "./words.js";

/** @import { Budget, Listener, Route, Status, Uplink } from "./api.js" */
/** @import { Child } from "./dom.js" */
/** @typedef {{ from: string, to: string, moving: boolean, cut?: boolean }} Wire */

/** @param {string} id @param {string} name @param {Child} badge @param {Child[]} lines */
function box(id, name, badge, ...lines) {
  const title = h("div.title", {}, h("b", {}, name), badge);
  return h("div.box", { "data-box": id }, title, ...lines.map((line) => line && h("div.note", {}, line)));
}

/** It may break after its scheme. @param {string} url */
const address = (url) => h("code", {}, ...url.split(/(?<=:\/\/)/).flatMap((part) => [part, h("wbr")]));

/** @param {number} rate */
const pace = (rate) => rate > 0 && h("span.pace", {}, `${compact(rate < 10 ? +rate.toFixed(1) : Math.round(rate))}/s`);

/** @param {Pick<Uplink, "state" | "handover">} uplink */
export function stateLamp({ state, handover }) {
  if (handover && state !== "blocked")
    return state === "online" ? lamp("good", "train here") : lamp("idle", "no train");
  return lamp({ online: "good", offline: "warn", blocked: "warn", removed: "bad" }[state], state);
}

/** @param {string} name @param {Listener} listener @param {number} rate */
function listenerBox(name, { url, clients, accepted, refused }, rate) {
  const counts = [
    clients > 0 && some(clients, "client"),
    `${count(accepted)} in`,
    refused > 0 && `${count(refused)} refused`,
  ];
  return box(`in ${name}`, name, pace(rate), address(url), facts(counts));
}

/** @param {Route} route @param {number} at @param {number} rate @param {Route[]} routes */
function routeBox({ name, match, from, publish, priority, matched, errors }, at, rate, routes) {
  const before = from.filter((source) => routes.some((route) => route.name === source));
  const notes = [
    `${count(matched)} matched`,
    before.length > 0 && `after ${before.join(", ")}`,
    priority !== "normal" && `${priority} priority`,
    publish && "publishes here",
    errors > 0 && some(errors, "error"),
  ];
  return box(`route ${at}`, routeName(name), pace(rate), h("code", {}, match.join(", ")), facts(notes));
}

/** @param {string} name @param {Uplink} uplink */
function queueBox(name, { queued, oldest_age_s: age, dead, handover }) {
  const carried = handover ? queued - handover.waiting : 0;
  const counts = [age !== null && `oldest ${duration(age)}`, dead > 0 && some(dead, "dead letter")];
  const lines = [carried > 0 && `${count(carried)} on trains`, facts(counts) || "empty"];
  return box(`queue ${name}`, `${count(queued)} waiting`, h("span.pace", {}, `for ${name}`), ...lines);
}

/** @param {string} owner @param {Budget | undefined} budget */
const plan = (owner, budget) =>
  budget &&
  `${owner}: ${compact(budget.used / 1e6)} of ${compact(budget.bytes / 1e6)} MB used, renews in ${duration(budget.renews_in_s)}`;

/** @param {string} name @param {Uplink} uplink */
function uplinkBox(name, uplink) {
  const { url, paths, path, path_reason, delivered, commands, sent_bytes, received_bytes } = uplink;
  const ways = paths.map((way) =>
    h(
      "span.title",
      { title: way.last_error ?? way.url },
      way.name === path ? `${way.name}, in use` : way.name,
      stateLamp(way),
    ),
  );
  const counts = [
    `${count(delivered)} confirmed`,
    commands.accepted > 0 && `${some(commands.accepted, "command")} down`,
    sent_bytes > 0 && `${size(sent_bytes)} sent, ${size(received_bytes)} received`,
  ];
  const reason = path_reason && `${path}: ${path_reason}`;
  const plans = [plan("Budget", uplink.budget), ...paths.map((way) => plan(`Budget of ${way.name}`, way.budget))];
  return box(`out ${name}`, name, stateLamp(uplink), address(url), facts(counts), ...ways, reason, ...plans);
}

/** @param {Listener | undefined} listener @param {"waiting" | "delivered"} what */
const mail = (listener, what) => sum(Object.values(listener?.handover?.commands ?? {}).map((bag) => bag[what]));

/** @param {Status} status @param {(read: (status: Status) => number | undefined) => number} rate */
export function showFlow(status, rate) {
  const [routes, uplinks] = [status.routes, Object.entries(status.uplinks)];
  const inRate = (/** @type {string} */ name) =>
    rate(
      (status) => (status.listeners[name] ?? status.sources[name])?.accepted ?? status.uplinks[name]?.commands.accepted,
    );
  const routeRate = (/** @type {number} */ at) => rate((status) => status.routes[at]?.matched);
  const commanders = uplinks.filter(
    ([name, { commands }]) => commands.accepted > 0 || routes.some((route) => route.from.includes(name)),
  );
  const sources = [...Object.keys({ ...status.listeners, ...status.sources }), ...commanders.map(([name]) => name)];
  // A route may also lead to a handover listener, with commands for its stations.
  const mailed = Object.entries(status.listeners).filter(
    ([name]) => !status.uplinks[name] && routes.some((route) => route.to.includes(name)),
  );

  /** @type {Wire[]} */
  const wires = routes.flatMap((route, at) => [
    ...(route.from.length ? route.from : sources).map((name) => ({
      from: `in ${name}`,
      to: `route ${at}`,
      moving: inRate(name) > 0 && routeRate(at) > 0,
    })),
    ...route.to.map((name) => ({ from: `route ${at}`, to: `queue ${name}`, moving: routeRate(at) > 0 })),
  ]);
  for (const [name, { state }] of uplinks) {
    const moving = state === "online" && rate((status) => status.uplinks[name]?.delivered) > 0;
    wires.push({ from: `queue ${name}`, to: `out ${name}`, moving, cut: state !== "online" });
  }
  for (const [name] of mailed) {
    const moving = rate((status) => mail(status.listeners[name], "delivered")) > 0;
    wires.push({ from: `queue ${name}`, to: `out ${name}`, moving });
  }

  const columns = {
    Listeners: [
      ...Object.entries(status.listeners).map(([name, listener]) => listenerBox(name, listener, inRate(name))),
      ...Object.entries(status.sources).map(([name, source]) =>
        box(`in ${name}`, name, sourceLamp(source), address(source.url), `${count(source.accepted)} in`),
      ),
      ...commanders.map(([name, { commands }]) =>
        box(`in ${name}`, name, pace(inRate(name)), `${some(commands.accepted, "command")} down this uplink`),
      ),
    ],
    Routes: routes.map((route, at) => routeBox(route, at, routeRate(at), routes)),
    "Queues on disk": [
      ...uplinks.map(([name, uplink]) => queueBox(name, uplink)),
      ...mailed.map(([name, train]) =>
        box(`queue ${name}`, `${count(mail(train, "waiting"))} waiting`, null, "commands for stations"),
      ),
    ],
    Uplinks: [
      ...uplinks.map(([name, uplink]) => uplinkBox(name, uplink)),
      ...mailed.map(([name, train]) =>
        box(`out ${name}`, name, null, `${some(mail(train, "delivered"), "command")} handed over`),
      ),
    ],
  };
  const stages = Object.entries(columns).map(([title, boxes]) =>
    h("div.stage", {}, h("h3", {}, title), h("div.boxes", {}, boxes.length ? boxes : h("p.note", {}, "none"))),
  );
  const draw = () =>
    render(byId("flow"), h("div.card.flow", {}, h("svg.wires", { "aria-hidden": "true" }, lay(wires)), stages));
  // Once to place the boxes, and once more to join them where they have come to lie.
  draw();
  draw();
}

/** Left to right on a wide screen. On a narrow one the boxes are in a column, and wires bow out beside it. @param {Wire[]} wires */
function lay(wires) {
  const frame = byId("flow").querySelector(".wires")?.getBoundingClientRect();
  const places = new Map(
    [...byId("flow").querySelectorAll(".box")].map((box) => [
      box.getAttribute("data-box"),
      box.getBoundingClientRect(),
    ]),
  );
  const across = matchMedia("(min-width: 760px)").matches;
  return wires.flatMap(({ from, to, moving, cut }) => {
    const [a, b] = [places.get(from), places.get(to)];
    if (!frame || !a || !b) return [];
    const at = (/** @type {number} */ x, /** @type {number} */ y) =>
      `${Math.round(x - frame.x)},${Math.round(y - frame.y)}`;
    const [y1, y2] = [a.y + a.height / 2, b.y + b.height / 2];
    const [side, outward] = from.startsWith("route") ? [a.right, 1] : [a.left, -1];
    const [x1, x2] = across ? [a.right, b.left] : [side, side];
    const x = across ? (x1 + x2) / 2 : side + outward * Math.min(40, 16 + (y2 - y1) / 16);
    const d = `M${at(x1, y1)} C${at(x, y1)} ${at(x, y2)} ${at(x2, y2)}`;
    return h("g", {}, h(cut ? "path.cut" : "path.wire", { d }), moving && h("path.moving", { d }));
  });
}
