// The sources that go and read their devices: how each is doing, and what to do about a fault.

import { byId, h, heading, lamp, render } from "./dom.js";
import { count, facts, sentence } from "./words.js";

/** @import { Status } from "./api.js" */
/**
 * @typedef {{ url: string, state: "starting" | "online" | "degraded" | "offline", last_error: string | null,
 *   advice: string | null, accepted: number, errors: number, missed: number }} Source
 */

/** @param {Source} source */
export const sourceLamp = ({ state }) =>
  lamp({ starting: "idle", online: "good", degraded: "warn", offline: "bad" }[state], state);

/** @param {[string, Source]} entry */
function card([name, source]) {
  const { url, accepted, errors, missed, last_error: cause, advice } = source;
  return h(
    "article.card.pile",
    {},
    h("div.head", {}, h("b", {}, name), sourceLamp(source)),
    h("p.note", {}, facts([url, `${count(accepted)} accepted`, `${count(missed)} missed`, `${count(errors)} errors`])),
    cause && h("p.reason", {}, `${sentence(cause)} ${sentence(advice ?? "")}`),
  );
}

/** Returns whether there are any. @param {Status} status */
export function showSources({ sources }) {
  const entries = Object.entries(sources);
  byId("sources").hidden = entries.length === 0;
  render(byId("sources"), heading("Sources"), entries.map(card));
  return entries.length > 0;
}
