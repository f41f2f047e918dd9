// Devices, each with its topics' latest values, sparklines and images.

import { causeOf, request } from "./api.js";
import { byId, field, h, lamp, render } from "./dom.js";
import { ago, count, facts, measure, size, some } from "./words.js";

/** @import { Device, Reading } from "./api.js" */

/** More are found by searching. */
const MAX_DEVICES = 24;
const MAX_TILES = 24;

/** By topic. @type {Map<string, { id: string, url?: string, error?: string, loading: boolean }>} */
const images = new Map();
/** @type {{ devices: Device[], readings: Reading[], node: string }} */
let shown = { devices: [], readings: [], node: "" };

/** An `img` cannot send the token, so the bytes are fetched. The last image stays until then. @param {Reading} reading */
async function load({ topic, id }) {
  const image = images.get(topic) ?? { id: "", loading: false };
  if (image.id === id || image.loading) return;
  images.set(topic, Object.assign(image, { id, loading: true }));
  const old = image.url;
  try {
    const blob = await (await request(`api/image?topic=${encodeURIComponent(topic)}`)).blob();
    Object.assign(image, { url: URL.createObjectURL(blob), error: undefined });
  } catch (error) {
    Object.assign(image, { url: undefined, error: causeOf(error) });
  }
  image.loading = false;
  draw();
  if (old) URL.revokeObjectURL(old);
}

/** @param {Reading} reading */
function picture(reading) {
  load(reading);
  const { url, error } = images.get(reading.topic) ?? {};
  const kind = `${reading.image?.replace("image/", "").toUpperCase()}, ${size(reading.bytes)}`;
  const alt = `The latest image on ${reading.topic}`;
  const onclick = () => {
    const viewer = /** @type {HTMLDialogElement} */ (byId("viewer"));
    const close = h("button", { type: "button", onclick: () => viewer.close() }, "Close");
    render(viewer, h("img", { src: url, alt }), h("div.heading", {}, h("code", {}, reading.topic), close));
    viewer.showModal();
  };
  const thumbnail = url && h("button.thumbnail", { type: "button", onclick }, h("img", { src: url, alt }));
  return h("div.value", {}, h("span.note", {}, error ?? kind), thumbnail);
}

/** @param {Reading["series"][number]} series */
function value({ name, points }) {
  const [low, high] = [Math.min(...points), Math.max(...points)];
  const y = (/** @type {number} */ point) => (high > low ? 22 - (20 * (point - low)) / (high - low) : 12);
  const line = points.map((point, at) => `${(100 * at) / (points.length - 1)},${y(point).toFixed(1)}`).join(" ");
  const range = h("title", {}, `The last ${points.length} values: ${measure(low)} to ${measure(high)}`);
  return h(
    "div.value",
    {},
    h("span.number", {}, h("b", {}, measure(points.at(-1) ?? 0)), " ", h("span.note", {}, name)),
    points.length > 1 &&
      h("svg.spark", { viewBox: "0 0 100 24", preserveAspectRatio: "none" }, range, h("polyline", { points: line })),
  );
}

/** @param {Reading} reading */
function tile(reading) {
  const { topic, origin, time, text, image, series, bytes } = reading;
  const plain = text === null ? h("span.note", {}, `${size(bytes)}, not text`) : h("code.text", {}, text || "(empty)");
  const body = image ? picture(reading) : series.length ? series.map(value) : plain;
  const when = origin === shown.node ? ago(time) : `${ago(time)}, from ${origin}`;
  return h("div.tile", {}, h("code.topic", {}, topic), body, h("span.note.when", {}, when));
}

/** @param {Device | null} device @param {Reading[]} readings */
function card(device, readings) {
  const about = device && [
    `${device.protocol} from ${device.address}`,
    some(device.accepted),
    device.refused > 0 && `${count(device.refused)} refused`,
    `heard ${ago(device.last_seen)}`,
  ];
  const head = h(
    "div.head",
    {},
    h("b", {}, device?.name ?? "Commands, summaries and wills"),
    device && (device.online ? lamp("good", "online") : lamp("idle", "offline")),
    device?.shared_by && lamp("bad", `two devices have this id: ${device.shared_by.join(" and ")}`),
    about && h("span.note", {}, facts(about)),
  );
  const more = readings.length - MAX_TILES;
  const rest = more > 0 && h("div.tile.note", {}, `${some(more, "more topic")}; search to find one`);
  return h(
    "article.card.device",
    { style: `--tiles: ${Math.max(1, readings.length)}` },
    head,
    readings.length > 0 && h("div.tiles", {}, readings.slice(0, MAX_TILES).map(tile), rest),
  );
}

function draw() {
  const { devices, readings } = shown;
  const wanted = field("device-search").value.trim().toLowerCase();
  const has = (/** @type {string} */ text) => text.toLowerCase().includes(wanted);
  /** @type {Map<string | null, Reading[]>} */
  const byDevice = new Map();
  for (const reading of readings) byDevice.set(reading.device, [...(byDevice.get(reading.device) ?? []), reading]);
  const found = [...devices, null].flatMap((device) => {
    const named = device !== null && has(device.name);
    const all = byDevice.get(device && `${device.protocol}/${device.name}`) ?? [];
    const topics = all.filter((reading) => named || has(reading.topic));
    return named || topics.length ? [{ device, topics }] : [];
  });
  found.sort((a, b) => Math.sign(b.topics.length) - Math.sign(a.topics.length));
  const more = found.length - MAX_DEVICES;
  render(
    byId("device-count"),
    `${count(devices.filter((device) => device.online).length)} of ${count(devices.length)} online`,
  );
  render(
    byId("device-list"),
    found.slice(0, MAX_DEVICES).map(({ device, topics }) => card(device, topics)),
    more > 0 && h("p.note", {}, `${some(more, "more device")}; search to find one`),
    found.length === 0 &&
      h("p.card.empty", {}, wanted ? "No device or topic has that in its name." : "No device has been heard yet."),
  );
}

/** @param {Device[]} devices @param {Reading[]} readings @param {string} node */
export function showDevices(devices, readings, node) {
  shown = { devices, readings, node };
  for (const [topic, { url }] of images) {
    if (readings.some((reading) => reading.topic === topic && reading.image)) continue;
    images.delete(topic);
    if (url) URL.revokeObjectURL(url);
  }
  draw();
}

field("device-search").addEventListener("input", draw);
