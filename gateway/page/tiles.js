// One reading: its values, sparklines or image, and its payload on request.

import { byId, h, render } from "./dom.js";
import { imageOf, originalLink } from "./images.js";
import { ago, size, some } from "./words.js";

/** @import { Reading } from "./api.js" */
/** @import { Child } from "./dom.js" */

/** @param {string} topic @param {Child[]} content */
function view(topic, ...content) {
  const viewer = /** @type {HTMLDialogElement} */ (byId("viewer"));
  const close = h("button", { type: "button", onclick: () => viewer.close() }, "Close");
  render(viewer, content, h("div.heading", {}, h("code", {}, topic), close));
  viewer.showModal();
}

/** @param {Reading} reading */
function picture(reading) {
  const { url, error } = imageOf(reading) ?? {};
  const kind = `${reading.image?.replace("image/", "").toUpperCase()}, ${size(reading.bytes)}`;
  const image = h("img", { src: url, alt: `The latest image on ${reading.topic}` });
  const thumbnail = url && h("button.thumbnail", { type: "button", onclick: () => view(reading.topic, image) }, image);
  return h("div.value", {}, h("span.note", {}, error ?? kind), thumbnail);
}

/** @param {Reading} reading */
function payloadButton({ topic, text, hex, bytes }) {
  const shown = text === null ? (hex ?? "").length / 2 : new TextEncoder().encode(text).length;
  const about = `${size(bytes)}${text === null ? ", in hexadecimal" : ""}${shown < bytes ? "; this is its start" : ""}`;
  const onclick = () => view(topic, h("pre", {}, text ?? hex?.replace(/../g, "$& ")), h("p.note", {}, about));
  return h("button.payload", { type: "button", onclick }, "Payload");
}

/** @param {Reading["series"][number]} series */
function number({ name, points, stale }) {
  const [low, high] = [Math.min(...points), Math.max(...points)];
  const y = (/** @type {number} */ point) => (high > low ? 22 - (20 * (point - low)) / (high - low) : 12);
  const line = points.map((point, at) => `${(100 * at) / (points.length - 1)},${y(point).toFixed(1)}`).join(" ");
  const range = h("title", {}, `The last ${points.length} values: ${low} to ${high}`);
  const note = h("span.note", {}, name, stale && " (earlier)");
  return h(
    stale ? "div.value.earlier" : "div.value",
    {},
    h("span.number", {}, h("b", {}, points.at(-1)), " ", note),
    points.length > 1 &&
      h("svg.spark", { viewBox: "0 0 100 24", preserveAspectRatio: "none" }, range, h("polyline", { points: line })),
  );
}

/** @param {Reading["labels"][number]} label */
const word = ({ name, text }) =>
  h("div.value", {}, h("span.word", {}, h("b", {}, text || "(empty)"), " ", h("span.note", {}, name)));

/** What stands for a payload in which no value was found. @param {Reading} reading */
function whole(reading) {
  const { image, image_dropped: dropped, text, bytes } = reading;
  if (image) return picture(reading);
  if (dropped) return h("span.note", {}, `An image of ${size(bytes)}, which the page has no room to keep`);
  return text === null ? h("span.note", {}, `${size(bytes)}, not text`) : h("code.text", {}, text || "(empty)");
}

/** @param {Reading} reading @param {string} node This gateway's name. */
export function tile(reading, node) {
  const { topic, origin, time, image, image_dropped: dropped, series, labels, more_values: more } = reading;
  const when = origin === node ? ago(time) : `${ago(time)}, from ${origin}`;
  return h(
    "div.tile",
    {},
    h("code.topic", {}, topic),
    labels.length === 0 && series.every(({ stale }) => stale) && whole(reading),
    labels.map(word),
    series.map(number),
    more > 0 && h("span.note", {}, `${some(more, "more value")} in the payload`),
    h("span.note.when", {}, when, dropped ? [] : [" · ", image ? originalLink(reading) : payloadButton(reading)]),
  );
}
