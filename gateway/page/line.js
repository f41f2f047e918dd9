// A whole line at once, as `waystation demo --keep` serves it: stations, the cloud, and trains going between them.

import { ask, baseOf } from "./api.js";
import { byId, h, render } from "./dom.js";
import { endOf } from "./trains.js";
import { count, sum } from "./words.js";

/** @import { Status } from "./api.js" */
/** @typedef {{ name: string, status: Status | null }} Member */

const SHAPES = {
  station: "M3 15L24 4l21 11M8 13v19h32V13M20 32V21h8v11",
  cloud: "M13 30a8.5 8.5 0 0 1-1-17 12 12 0 0 1 23 1 8 8 0 0 1 0 16z",
  train: "M3 10h30c6 0 12 9 12 14v3H3zM9 15h5v4H9zM19 15h5v4h-5zM30 15v4h12M10 31h4M18 31h4M34 31h4",
};

/** Where each train was last seen, in percent of the track. @type {Map<string, number>} */
const places = new Map();

/** @param {Status} status */
const handoverOf = ({ listeners }) => Object.values(listeners).find((listener) => listener.handover)?.handover;

/** @param {Status} status @param {"queued" | "delivered"} what */
const total = ({ uplinks }, what) => count(sum(Object.values(uplinks).map((uplink) => uplink[what])));

/** @param {string[]} names @returns {Promise<Member[]>} */
export const readLine = (names) =>
  Promise.all(
    names.map(async (name) => ({ name, status: await ask("api/status", { at: baseOf(name) }).catch(() => null) })),
  );

/** @param {Member} member */
export const isStation = ({ status }) => Object.values(status?.uplinks ?? {}).some((uplink) => uplink.handover);

/** @param {Member[]} members @param {string} chosen @param {(name: string) => void} choose */
export function showLine(members, chosen, choose) {
  const stations = members.filter(isStation);
  const trains = members.filter(({ status }) => !status || handoverOf(status));
  const hub = members.find((member) => !stations.includes(member) && !trains.includes(member));
  const gap = 100 / (stations.length + 1);
  const stop = (/** @type {number} */ at) => gap * (at + 0.5);

  /** @param {string} kind @param {Member | undefined} member @param {string} note @param {string} style */
  const marker = (kind, member, note, style) => {
    const shape = SHAPES[/** @type {keyof typeof SHAPES} */ (kind.split(".")[0])];
    const pressed = String(member?.name === chosen);
    return h(
      `button.marker.${kind}`,
      {
        type: "button",
        style,
        disabled: !member,
        "aria-pressed": pressed,
        onclick: () => member && choose(member.name),
      },
      h("svg", { viewBox: "0 0 48 36", "aria-hidden": "true" }, h("path", { d: shape })),
      h("span", {}, h("b", {}, member?.name ?? "cloud"), h("span.note", {}, note)),
    );
  };

  const running = trains.map((member, lane) => {
    const { name, status } = member;
    const [last] = [...((status && handoverOf(status)?.contacts) ?? [])].sort((a, b) => endOf(b) - endOf(a));
    const covered = Object.values(status?.uplinks ?? {}).some((uplink) => uplink.state === "online");
    const at = covered ? stations.length : stations.findIndex((station) => last?.open && station.name === last.peer);
    const place = at >= 0 ? stop(at) : (places.get(name) ?? gap);
    places.set(name, place);
    const note = status ? `carries ${total(status, "queued")}` : "lost";
    return h(
      "div.track",
      {},
      marker(status ? "train" : "train.lost", member, note, `left: ${place}%; --lane: ${lane}`),
    );
  });
  const stops = stations.map((member, at) =>
    marker("station", member, `holds ${member.status ? total(member.status, "queued") : 0}`, `left: ${stop(at)}%`),
  );
  const isCloud = Object.keys(hub?.status?.uplinks ?? {}).length > 0;
  const arrived = hub?.status && isCloud ? `${total(hub.status, "delivered")} arrived` : "and your broker";
  const posts = [...stations, hub].map((_, at) => h("i.post", { style: `left: ${stop(at)}%` }));
  const cloud = marker("cloud", hub, arrived, `left: ${stop(stations.length)}%`);
  byId("line").hidden = false;
  render(byId("line"), h("div.card.line", {}, posts, h("div.stops", {}, stops, cloud), running));
}
