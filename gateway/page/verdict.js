// The answer to "is my data safe?", the reasons for it, and the four figures behind it.

import { now } from "./api.js";
import { byId, h, render } from "./dom.js";
import { clock, count, duration, sentence, size, some, sum } from "./words.js";

/** @import { History, Status, Uplink } from "./api.js" */
/** @typedef {Pick<History, "full_in_s" | "drops_oldest">} Outlook */
/** @typedef {"bad" | "warn" | "wait" | "good"} Level */
/** @typedef {{ level: Level, headline: string, text: string, link?: string }} Finding */

/** @type {Level[]} Worst first. */
const LEVELS = ["bad", "warn", "wait", "good"];
const HOUR = 3600;
const MAX_ALARMS = 10;
const WEEK = 7 * 24 * HOUR;
const SAFE = "Your data is safe";
/** A path that connects on demand is offline on purpose. */
const IDLE = /^ It connects when a message waits/;
const LOST = "Some messages were lost";

/** @type {Record<Level, string>} */
const SIGNS = {
  good: "M14 25l7 7 13-15",
  wait: "M14 25l7 7 13-15",
  warn: "M24 13v14M24 34.5v.5",
  bad: "M16 16l16 16M32 16L16 32",
};

/** @type {Record<string, string>} */
const REFUSALS = {
  full: "there was no room",
  store_fault: "the disk did not take them",
  bad_topic: "their topic is not valid",
  not_authorized: "the sender may not write to that topic",
  too_large: "they were too large",
};

/** @param {Status} status @param {Outlook} history @returns {Generator<Finding>} */
function* ofStore({ store, uplinks }, { full_in_s: left, drops_oldest: drops }) {
  const stuck = Object.values(uplinks).some((uplink) => uplink.queued > 0 && (uplink.oldest_age_s ?? 0) > 10);
  if (store.refusing) {
    const text = `${sentence(store.refusing)} A sensor that does not try again loses its readings.`;
    yield { level: "bad", headline: "New messages are being refused", text };
  } else if (stuck && left !== null && left < 12 * HOUR) {
    const then = drops ? "the oldest messages are deleted" : "new messages are refused";
    const text = `Unless an uplink empties it, the store is full in about ${duration(left)}. Then ${then}.`;
    yield { level: left < HOUR ? "bad" : "warn", headline: "The store is filling up", text };
  }
}

/** @param {string} name @param {Uplink} uplink @returns {Generator<Finding>} */
function* ofUplink(name, { state, queued, last_error, oldest_age_s, handover, evicted, damaged, expired, refused }) {
  const cause = last_error ? ` ${sentence(last_error)}` : "";
  if (state === "removed" && queued > 0) {
    const text = `Uplink “${name}” is not in the configuration, and still holds ${some(queued)}. Put it back, or use “waystation queue move”.`;
    yield { level: "warn", headline: "Messages have nowhere to go", text };
  } else if (queued > 0 && (oldest_age_s ?? 0) > 24 * HOUR) {
    const text = `The oldest message for “${name}” has waited ${duration(oldest_age_s ?? 0)}.${cause}`;
    yield { level: "warn", headline: "Safe on disk, but waiting long", text };
  } else if (state !== "online" && state !== "removed" && !(handover && /train/.test(cause)) && !IDLE.test(cause)) {
    const trouble = state === "blocked" ? "is held up" : "is offline";
    yield { level: "wait", headline: SAFE, text: `Uplink “${name}” ${trouble}, and keeps trying.${cause}` };
  }
  for (const [train, { overdue }] of Object.entries(handover?.custody ?? {}).filter(([, held]) => held.overdue > 0)) {
    const text = `No receipt has come in time for ${some(overdue)} with “${train}”. The next other train takes a copy.`;
    yield { level: "warn", headline: "Safe on disk, but a receipt is overdue", text };
  }
  for (const { topic, cause, messages } of refused.slice(0, 5)) {
    const text = `${some(messages)} on ${topic} for “${name}”: kept, and tried again. ${sentence(cause)}`;
    yield { level: "warn", headline: "The far end refuses some messages", text };
  }
  for (const [number, headline, how] of /** @type {const} */ ([
    [evicted, LOST, "deleted to make room, as store.when_full asks"],
    [damaged, LOST, "found damaged on the disk. Check the card"],
    [expired, "Some messages have expired", "dropped when their time to live ran out"],
  ])) {
    if (number > 0) yield { level: "warn", headline, text: `${some(number)} for “${name}”: ${how}.` };
  }
}

/** @param {Status} status @returns {Generator<Finding>} */
function* ofIntake({ listeners, sources, unrouted, routes }) {
  for (const [name, { last_error: cause }] of Object.entries(sources)) {
    if (cause) yield { level: "warn", headline: "Some readings are missing", text: `Source “${name}”: ${cause}.` };
  }
  for (const [name, listener] of Object.entries(listeners)) {
    for (const [reason, number] of Object.entries(listener.refused_by_reason).filter(([, number]) => number > 0)) {
      const text = `Listener “${name}” has refused ${some(number)} since the start: ${REFUSALS[reason] ?? reason}.`;
      yield { level: "warn", headline: "Some messages were refused", text };
    }
  }
  if (unrouted > 0) {
    const text = `${some(unrouted)} matched no route or subscriber, so nothing was kept. The log names the topics.`;
    yield { level: "warn", headline: "Some messages were not kept", text };
  }
  for (const { name, errors, last_error: last } of routes.filter((route) => route.errors > 0)) {
    const example = last ? ` The last was “${last.payload}” on ${last.topic} (${last.cause}).` : "";
    const text = `Route “${name}” could not be worked out for ${some(errors)}.${example}`;
    yield { level: "warn", headline: "A route is failing", text };
  }
}

/** @param {Status} status @returns {Generator<Finding>} */
function* ofAlarms({ alarms, alarms_raised, node }) {
  const total = sum(Object.values(alarms_raised));
  const headline = `${some(total, "alarm")} ${total === 1 ? "is" : "are"} raised`;
  for (const { alarm, origin, topic, since, value, cause } of alarms.slice(0, MAX_ALARMS)) {
    const what =
      { invalid: ": no usable value", silence: ": silent" }[cause ?? ""] ?? (value === null ? "" : `: ${value}`);
    const place = origin === node ? topic : `${topic} at ${origin}`;
    yield { level: "warn", headline, text: `Alarm “${alarm}” on ${place}, since ${clock(since)}${what}.` };
  }
  if (total > MAX_ALARMS) yield { level: "warn", headline, text: `${some(total - MAX_ALARMS, "more alarm")}.` };
}

/** A device that has been away for a week may be retired, and is only mentioned. @param {Status} status @returns {Generator<Finding>} */
function* ofDevices({ devices: { silent, silent_devices: named } }) {
  if (silent === 0) return;
  const text = `${some(silent, "device")} stopped sending. The list is under Devices.`;
  const isRecent = named.some(({ online, last_seen }) => online || now() - Date.parse(last_seen) < WEEK * 1000);
  yield isRecent
    ? { level: "warn", headline: "Some devices are silent", text }
    : { level: "wait", headline: SAFE, text };
}

/** Worst first. @param {Status} status @param {Outlook} history @param {number} dead */
export function findings(status, history, dead) {
  const uplinks = Object.entries(status.uplinks).flatMap(([name, uplink]) => [...ofUplink(name, uplink)]);
  const found = [
    ...ofStore(status, history),
    ...uplinks,
    ...ofIntake(status),
    ...ofAlarms(status),
    ...ofDevices(status),
  ];
  if (dead > 0) {
    const text = `${some(dead)} could not be delivered, and ${dead === 1 ? "is" : "are"} kept on disk.`;
    found.push({ level: "warn", headline: "Some messages need your attention", text, link: "See the dead letters" });
  }
  return found.sort((a, b) => LEVELS.indexOf(a.level) - LEVELS.indexOf(b.level));
}

/** @param {Uplink[]} uplinks */
function summary(uplinks) {
  const queued = sum(uplinks.map((uplink) => uplink.queued));
  const trains = uplinks.flatMap((uplink) => Object.values(uplink.handover?.custody ?? {}));
  const carried = sum(trains.map((custody) => custody.messages));
  if (uplinks.length === 0) return "This gateway has no uplink. It keeps retained messages and sessions only.";
  if (queued === 0) return "Nothing is waiting in a queue.";
  const held = `${some(queued)} ${queued === 1 ? "is" : "are"} on disk here until the far end confirms.`;
  return carried > 0 ? `${held} Trains are carrying copies of ${count(carried)}.` : held;
}

/** @param {Level} level @param {string} headline @param {string} text */
export function banner(level, headline, text) {
  document.title = `${level === "bad" || level === "warn" ? "(!) " : ""}${byId("node").textContent} · Waystation`;
  const sign = h("svg.sign", { viewBox: "0 0 48 48", "aria-hidden": "true" }, h("path", { d: SIGNS[level] }));
  return h("div.answer", {}, sign, h("div", {}, h("h2", { "aria-live": "polite" }, headline), h("p", {}, text)));
}

/** @param {string} name @param {string} value @param {import("./dom.js").Child[]} notes */
export const figure = (name, value, ...notes) =>
  h("div", {}, h("dt", {}, name), h("dd", {}, value), h("dd.note", {}, notes));

/** Whether the hub hears of this gateway. @param {Status} status */
export function showReporting({ fleet }) {
  if (!fleet?.via) return render(byId("reporting"));
  const { via, reported_s_ago: age, last_error: error } = fleet;
  const last =
    age === null
      ? `No report to the hub has left by “${via}” since the start.`
      : `The last report to the hub left by “${via}” ${duration(age)} ago.`;
  render(byId("reporting"), last, error && h("span.error", {}, ` Reports do not get through. ${sentence(error)}`));
}

/** @param {Status} status @param {History} history @param {number} dead */
export function showVerdict(status, history, dead) {
  const [found, uplinks] = [findings(status, history, dead), Object.values(status.uplinks)];
  const { level = "good", headline = SAFE } = found[0] ?? {};
  const { used_bytes: used, max_bytes: max, refusing } = status.store;
  const ages = uplinks.flatMap((uplink) => uplink.oldest_age_s ?? []);
  const delivered = sum(uplinks.map((uplink) => uplink.delivered));
  const left = history.full_in_s === null ? "–" : duration(history.full_in_s);
  const diskIsShort = history.room_bytes < (max - used) * 0.9;
  const meter = h("span.meter", {}, h("i", { style: `width: ${(100 * used) / max}%` }));
  const figures = [
    figure("Waiting", count(sum(uplinks.map((uplink) => uplink.queued))), `${count(delivered)} confirmed`),
    figure("Oldest", ages.length ? duration(Math.max(...ages)) : "–", ages.length ? "on this disk" : "nothing waits"),
    figure("Store", size(used), meter, diskIsShort ? `disk has ${size(history.room_bytes)} free` : `of ${size(max)}`),
    figure("Full in", refusing ? "now" : left, left === "–" ? "nothing is being stored" : "if nothing leaves"),
  ];
  const item = (/** @type {Finding} */ { level, text, link }) =>
    h(`li.${level}`, {}, text, link && " ", link && h("a", { href: "#dead" }, link));
  render(
    byId("verdict"),
    h(
      `div.card.verdict.${level}`,
      {},
      banner(level, headline, summary(uplinks)),
      h("dl.figures", {}, figures),
      found.length > 0 && h("ul.findings", {}, found.map(item)),
    ),
  );
}

/** Nothing is known, which must not look like all being well. @param {string} headline @param {string} text */
export function showSilence(headline, text) {
  render(byId("verdict"), h("div.card.verdict.bad.silent", {}, banner("bad", headline, text)));
}
