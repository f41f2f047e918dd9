// A node's earlier reports: charts of their figures, and each change of its state.

import { ceiling } from "./charts.js";
import { byId, h, heading, lamp, render } from "./dom.js";
import { LEVEL_OF } from "./fleet-api.js";
import { clock, compact, size, some } from "./words.js";

/** @import { Point } from "./fleet-api.js" */
/** @typedef {[name: string, member: "queued" | "missing" | "lost" | "used_bytes", colour: string]} Series */

const MAX_CHANGES = 8;

/**
 * Reports come when a train does, so each point is placed by its time.
 * @param {string} title @param {Point[]} points @param {Series[]} series @param {(value: number) => string} format
 */
function chart(title, points, series, format) {
  const times = points.map((point) => Date.parse(point.time));
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const values = series.flatMap(([, member]) => points.map((point) => point[member]));
  const top = ceiling(Math.max(2, ...values), format === size ? 2 : 10);
  const x = (/** @type {Point} */ { time }) => ((100 * (Date.parse(time) - first)) / (last - first || 1)).toFixed(2);
  const lines = series.map(([, member, colour]) => {
    const line = points.map((point) => `${x(point)},${(100 - (100 * point[member]) / top).toFixed(2)}`).join(" ");
    return h(`g.${colour}`, {}, h("polygon", { points: `0,100 ${line} 100,100` }), h("polyline", { points: line }));
  });
  const legend = series.map(([name, member, colour]) =>
    h(`span.key.${colour}`, {}, name, h("b", {}, format(points.at(-1)?.[member] ?? 0))),
  );
  const picture = h(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title },
    h("path.grid", { d: "M0 0H100M0 50H100M0 100H100" }),
    lines,
  );
  const labels = (/** @type {string[]} */ texts) => texts.map((text) => h("span", {}, text));
  return h(
    "figure.card.chart",
    {},
    h("figcaption", {}, h("h3", {}, title)),
    h("div.legend", {}, legend),
    h("div.plot", {}, h("div.scale", {}, labels([format(top), format(top / 2), "0"])), picture),
    h("div.axis", {}, labels([clock(first), clock(last)])),
  );
}

/** Newest first. @param {Point[]} points */
function changes(points) {
  const changed = points.filter((point, at) => point.state !== points[at - 1]?.state);
  const items = changed
    .slice(-MAX_CHANGES)
    .reverse()
    .map(({ state, time }) => h("li", {}, lamp(LEVEL_OF[state], state), h("span.note", {}, `from ${clock(time)}`)));
  return h("div.card.chart", {}, h("h3", {}, "State in its reports"), h("ol.changes", {}, items));
}

/** @param {Point[]} points Oldest first. */
export function showHistory(points) {
  /** @type {Series[]} */
  const messages = [
    ["queued", "queued", "violet"],
    ["on the way", "missing", "blue"],
    ["lost", "lost", "red"],
  ];
  const charts = () => [
    chart("Messages", points, messages, compact),
    chart("Store", points, [["used", "used_bytes", "blue"]], size),
    changes(points),
  ];
  render(
    byId("member-history"),
    heading("History", h("span.aside", {}, some(points.length, "report"))),
    points.length > 1 ? h("div.charts", {}, charts()) : h("p.card.empty", {}, "Charts begin with the second report."),
  );
}
