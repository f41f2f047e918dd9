// A station's strip of time: until when its readings are complete, what is on its way, and when some were lost.

import { h } from "./dom.js";
import { clock, duration, some } from "./words.js";

/** @import { FleetNode } from "./fleet-api.js" */
/** The time that a strip covers: `seconds`, up to `end`. @typedef {{ end: number, seconds: number }} Frame */

const DAY = 86400;
const SPANS = [120, 3600, DAY, 7 * DAY];
const KEYS = { complete: "complete", coming: "on its way", gone: "lost", unknown: "not known" };

/** @type {number | null} */
let chosen = null;

/** Unless a span was chosen, as much as there is to show, up to a day. @param {number} since @param {number} end */
export const frameOf = (since, end) => ({
  end,
  seconds: chosen ?? SPANS.find((seconds) => seconds < DAY && end - since < 2000 * seconds) ?? DAY,
});

/** @param {FleetNode} node */
export const completeness = ({ complete_until: until }) =>
  until ? `complete until ${clock(until)}` : "completeness is not known";

/** @param {FleetNode} node @param {Frame} frame */
export function strip(node, { end, seconds }) {
  const x = (/** @type {string} */ time) => 100 - (end - Date.parse(time)) / (10 * seconds);
  /** @param {keyof typeof KEYS} kind @param {string} from @param {string} to @param {string} what */
  const part = (kind, from, to, what = KEYS[kind]) => {
    const [left, right] = [Math.max(0, x(from)), Math.min(100, x(to))];
    const style = `right: ${(100 - right).toFixed(2)}%; width: ${(right - left).toFixed(2)}%`;
    return right >= left && h(`i.${kind}`, { style, title: `${clock(from)} to ${clock(to)}: ${what}` });
  };
  const { known_since: since, complete_until: until, reported_at: reported, missing, unknown, losses } = node;
  return h(
    "div.strip.unknown",
    { role: "img", "aria-label": completeness(node) },
    until && part("complete", since, until),
    until && !unknown && missing > 0 && part("coming", until, reported, `${some(missing)} on the way`),
    losses.map(({ from, to, messages }) => part("gone", from, to, `${some(messages)} lost`)),
  );
}

export const legend = () =>
  h(
    "div.legend",
    {},
    Object.entries(KEYS).map(([kind, words]) => h("span.swatch", {}, h(`i.${kind}`), words)),
  );

/** @param {Frame} frame */
export const axis = ({ seconds }) => h("div.axis", {}, h("span", {}, `${duration(seconds)} ago`), h("span", {}, "now"));

/** @param {Frame} frame @param {() => void} redraw */
export function spans({ seconds }, redraw) {
  const button = (/** @type {number} */ option) => {
    const onclick = () => {
      chosen = option;
      redraw();
    };
    return h("button", { type: "button", "aria-pressed": String(option === seconds), onclick }, duration(option));
  };
  return h("div.choice.spans", { role: "group", "aria-label": "Time shown" }, SPANS.map(button));
}
