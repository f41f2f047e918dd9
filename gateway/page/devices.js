// Devices, each with its latest readings, after a list of those that are silent or offline.

import { ask, now } from "./api.js";
import { byId, field, h, lamp, render } from "./dom.js";
import { keepImages } from "./images.js";
import { tile } from "./tiles.js";
import { ago, count, duration, facts, size, some } from "./words.js";

/** @import { Cards, Device, Status } from "./api.js" */

/** With thousands of devices, the gateway is asked less often: by a second for each this many devices and readings. */
const SEARCHED_PER_S = 5000;
const TYPING_MS = 200;

/** @type {Status | undefined} */
let status;
let [due, round, timer] = [0, 0, 0];

/** @param {Device} device */
const quiet = ({ last_message: last }) => `no message for ${duration((now() - Date.parse(last ?? "")) / 1000)}`;

/** @param {Device} device */
const usually = ({ usual_interval_ms: usual }) => usual !== null && `usually every ${duration(usual / 1000)}`;

/** @param {Device} device */
function state(device) {
  if (device.silent) return lamp("warn", quiet(device));
  return device.online ? lamp("good", "online") : lamp("idle", "offline");
}

/** @param {Cards["cards"][number]} card @param {string} node */
function card({ device, readings, more }, node) {
  const about = device && [
    `${device.protocol} from ${device.address}`,
    some(device.accepted),
    device.refused > 0 && `${count(device.refused)} refused`,
    usually(device),
    device.silent && (device.online ? "still online" : "offline"),
    !device.silent &&
      (device.last_message ? `last message ${ago(device.last_message)}` : `seen ${ago(device.last_seen)}`),
  ];
  const head = h(
    "div.head",
    {},
    h("b", {}, device?.name ?? "Commands, summaries and wills"),
    device && state(device),
    device?.shared_by && lamp("bad", `two devices have this id: ${device.shared_by.join(" and ")}`),
    about && h("span.note", {}, facts(about)),
  );
  const tiles = readings.map((reading) => tile(reading, node));
  const rest = more > 0 && h("div.tile.note", {}, `${some(more, "more topic")}; search to find one`);
  return h(
    "article.card.device",
    { style: `--tiles: ${Math.max(1, readings.length)}` },
    head,
    readings.length > 0 && h("div.tiles", {}, tiles, rest),
  );
}

/** @param {string} title @param {number} total @param {Device[]} named */
function absent(title, total, named) {
  const row = (/** @type {Device} */ device) => {
    const onclick = () => {
      field("device-search").value = device.name;
      search();
    };
    const about = device.silent ? [quiet(device), usually(device)] : [`last seen ${ago(device.last_seen)}`];
    return h("li", {}, h("button", { type: "button", onclick }, device.name), h("span.note", {}, facts(about)));
  };
  const more = total - named.length;
  const rest = more > 0 && h("li.note", {}, `${count(more)} more; “waystation devices” lists all`);
  const head = h("div.head", {}, lamp(title === "silent" ? "warn" : "idle", `${count(total)} ${title}`));
  return total > 0 && h("div.card.absent", { "data-state": title }, head, h("ul", {}, named.map(row), rest));
}

/** @param {Cards["table"]} table */
function limits({ max_readings: most, max_bytes: bytes, evicted, unsampled }) {
  const notes = [
    evicted > 0 &&
      `This page keeps ${count(most)} topics in up to ${size(bytes)}, and has dropped ${count(evicted)} to make room.`,
    unsampled > 0 && `${some(unsampled)} came in bursts too large for this page to look at.`,
  ].filter(Boolean);
  return notes.length > 0 && h("p.reason", {}, notes.join(" "), " Storing and forwarding are not affected.");
}

/** @param {Cards} found @param {Status} status @param {string} wanted */
function draw({ cards, more, online, table }, { node, devices }, wanted) {
  render(byId("device-count"), `${count(online)} of ${count(devices.known)} online · ${some(table.readings, "topic")}`);
  render(
    byId("device-absent"),
    absent("silent", devices.silent, devices.silent_devices),
    absent("offline", devices.offline, devices.offline_devices),
  );
  render(
    byId("device-list"),
    limits(table),
    cards.map((own) => card(own, node)),
    more > 0 && h("p.note", {}, `${some(more, "more device")}; search to find one`),
    cards.length === 0 &&
      h("p.card.empty", {}, wanted ? "No device or topic has that in its name." : "No device has been heard yet."),
  );
}

async function refresh() {
  const mine = ++round;
  const wanted = field("device-search").value.trim();
  /** @type {Cards} */
  const found = await ask(`api/cards?search=${encodeURIComponent(wanted)}`);
  if (mine !== round || !status) return;
  due = performance.now() + (1000 * (status.devices.known + found.table.readings)) / SEARCHED_PER_S;
  const redraw = () => mine === round && status && draw(found, status, wanted);
  const readings = found.cards.flatMap((own) => own.readings);
  keepImages(readings, redraw);
  redraw();
}

function search() {
  clearTimeout(timer);
  due = 0;
  // If it fails, the next update asks again and shows the cause.
  timer = setTimeout(() => refresh().catch(() => {}), TYPING_MS);
}

/** @param {Status} latest */
export async function showDevices(latest) {
  status = latest;
  if (performance.now() >= due) await refresh();
}

/** Forgets what was asked, as for another gateway. */
export function resetDevices() {
  [status, due] = [undefined, 0];
  round += 1;
  keepImages([], () => {});
}

field("device-search").addEventListener("input", search);
