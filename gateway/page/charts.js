// Charts of up to the last hour: messages a second, backlogs, and the store.

import { now } from "./api.js";
import { byId, h, heading, render } from "./dom.js";
import { clock, compact, duration, size } from "./words.js";

/** @import { History } from "./api.js" */
/** @typedef {{ name: string, values: number[], colour: string }} Series */

const SPANS = [120, 600, 3600];
const UPLINK_COLOURS = ["green", "violet", "amber", "pink"];

/** @type {number | null} */
let chosen = null;
/** How many steps back from the newest the pointer is. @type {number | null} */
let pointed = null;

/** Unless one was chosen, the longest that there is enough to show for. @param {number} uptime */
export const span = (uptime) => chosen ?? SPANS.find((seconds) => uptime < 2 * seconds) ?? 3600;

/** A round number at or above the peak. @param {number} peak @param {number} base */
export function ceiling(peak, base) {
  const unit = base ** Math.floor(Math.log(Math.max(peak, 1)) / Math.log(base));
  return unit * ([1, 2, 4, 6, 10].find((times) => times * unit >= peak) ?? 10);
}

/**
 * @param {string} title
 * @param {Series[]} series
 * @param {(value: number) => string} format
 * @param {{ steps: number, seconds: number, redraw: () => void }} frame
 */
function chart(title, series, format, { steps, seconds, redraw }) {
  const top = ceiling(Math.max(0, ...series.flatMap(({ values }) => values)), format === size ? 2 : 10);
  const x = (/** @type {number} */ back) => (100 * (1 - back / (steps - 1))).toFixed(2);
  const lines = series.map(({ values, colour }) => {
    const points = values.map((value, at) => `${x(values.length - 1 - at)},${(100 - (100 * value) / top).toFixed(2)}`);
    const area = [`${x(values.length - 1)},100`, ...points, "100,100"];
    return h(`g.${colour}`, {}, h("polygon", { points: area.join(" ") }), h("polyline", { points: points.join(" ") }));
  });
  const point = (/** @type {PointerEvent} */ event) => {
    const { right, width } = /** @type {Element} */ (event.currentTarget).getBoundingClientRect();
    const back = Math.round(((right - event.clientX) / width) * (steps - 1));
    pointed = event.type === "pointerleave" ? null : Math.max(0, back);
    redraw();
  };
  const legend = series.map(({ name, values, colour }) => {
    const value = values.at(-1 - (pointed ?? 0));
    return h(`span.key.${colour}`, {}, name, h("b", {}, value === undefined ? "–" : format(value)));
  });
  const when = pointed !== null && h("span.aside", {}, clock(now() - (pointed * seconds * 1000) / steps));
  const picture = h(
    "svg",
    {
      viewBox: "0 0 100 100",
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": title,
      onpointermove: point,
      onpointerleave: point,
    },
    h("path.grid", { d: "M0 0H100M0 50H100M0 100H100" }),
    lines,
    pointed !== null && h("path.pointer", { d: `M${x(pointed)} 0V100` }),
  );
  const labels = (/** @type {string[]} */ texts) => texts.map((text) => h("span", {}, text));
  return h(
    "figure.card.chart",
    {},
    h("figcaption", {}, h("h3", {}, title), when),
    h("div.legend", {}, legend),
    h("div.plot", {}, h("div.scale", {}, labels([format(top), format(top / 2), "0"])), picture),
    h("div.axis", {}, labels([`${duration(seconds)} ago`, "now"])),
  );
}

/** @param {History} history @param {number} seconds @param {() => void} refresh Asks the gateway anew. */
export function showCharts(history, seconds, refresh) {
  const frame = { steps: seconds / history.step_s, seconds, redraw: () => showCharts(history, seconds, refresh) };
  const perUplink = (/** @type {"queued" | "delivered"} */ what, /** @type {string} */ prefix) =>
    Object.entries(history.uplinks).map(([name, uplink], at) => ({
      name: prefix + name,
      values: uplink[what],
      colour: UPLINK_COLOURS[at % UPLINK_COLOURS.length] ?? "",
    }));
  const refused = history.refused.some(Boolean) ? [{ name: "refused", values: history.refused, colour: "red" }] : [];
  const traffic = [
    { name: "in", values: history.accepted, colour: "blue" },
    ...perUplink("delivered", "out to "),
    ...refused,
  ];
  const button = (/** @type {number} */ option) => {
    const onclick = () => {
      chosen = option;
      refresh();
    };
    return h("button", { type: "button", "aria-pressed": String(option === seconds), onclick }, duration(option));
  };
  render(
    byId("charts"),
    heading("History", h("div.choice", {}, SPANS.map(button))),
    h(
      "div.charts",
      {},
      chart("Messages a second", traffic, compact, frame),
      chart("Waiting in queues", perUplink("queued", ""), compact, frame),
      chart("Store", [{ name: "used", values: history.used_bytes, colour: "blue" }], size, frame),
    ),
  );
}
