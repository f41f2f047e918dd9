// Contacts between stations and trains on a timeline, with custody, receipts, resends and commands.

import { now } from "./api.js";
import { byId, h, heading, lamp, render, table } from "./dom.js";
import { clock, count, duration, size, some } from "./words.js";

/** @import { Contact, Handover, Status } from "./api.js" */

const LISTED = 5;
const CAUSES = { overdue: "no receipt in time", lost: "the train lost them" };
/** The timeline covers at least this many milliseconds. */
const SHORTEST = 60_000;

/** When the other end was last heard. @param {Contact} contact */
export const endOf = (contact) => Date.parse(contact.started) + contact.seconds * 1000;

/** @param {Handover} handover */
function timeline({ contacts, clock_error_s: error }) {
  // Contacts are dated by the train's clock.
  const end = Math.max(now() - (error ?? 0) * 1000, ...contacts.map(endOf));
  const start = Math.min(end - SHORTEST, ...contacts.map((contact) => Date.parse(contact.started)));
  const share = (/** @type {number} */ length) => `${((100 * length) / (end - start)).toFixed(2)}%`;
  const bar = (/** @type {Contact} */ contact) => {
    const { started, seconds, messages, receipts, open } = contact;
    const title = `${clock(started)}: ${some(messages)} handed over, ${some(receipts, "receipt")}`;
    const style = `right: ${share(end - endOf(contact))}; width: ${share(seconds * 1000)}`;
    return h(open ? "span.contact.open" : "span.contact", { title, style }, receipts > 0 && h("i.receipt"));
  };
  const lanes = [...new Set(contacts.map((contact) => contact.peer))]
    .sort()
    .flatMap((peer) => [
      h("b", {}, peer),
      h("div.lane", {}, contacts.filter((contact) => contact.peer === peer).map(bar)),
    ]);
  const keys =
    contacts.some((contact) => contact.receipts > 0) &&
    h("span.legend", {}, h("span.key.blue", {}, "contact"), h("span.key.green.round", {}, "with receipts"));
  return h("div.timeline", {}, lanes, h("div.axis", {}, h("span", {}, clock(start)), keys, h("span", {}, "now")));
}

/** @param {Handover} handover */
function custody({ custody, waiting, clock_error_s: error }) {
  const rows = Object.entries(custody).map(([train, held]) => [
    h("span", {}, `With ${train} `, held.overdue > 0 && lamp("warn", `${count(held.overdue)} overdue`)),
    count(held.messages),
    `${duration(held.oldest_age_s)} ago`,
  ]);
  const drift = Math.abs(error ?? 0);
  return [
    table(["Custody", "Messages", "Handed over"], [["Waiting for a train", count(waiting), "–"], ...rows]),
    h(
      "p.note",
      {},
      "A receipt is a train's word that the cloud has a message. Until it comes, the message counts here.",
    ),
    drift > 2 && h("p.note", {}, `This clock is ${duration(drift)} off the train's, so times are corrected.`),
  ];
}

/** @param {Handover} handover */
function resends({ resent, resends }) {
  const rows = resends
    .slice(0, LISTED)
    .map(({ train, cause, messages, time }) => [`Was with ${train}: ${CAUSES[cause]}`, count(messages), clock(time)]);
  const total = h("p.note", {}, `${some(resent)} sent again in all.`);
  return resent > 0 && h("div.resends", {}, table(["Sent again", "Messages", "When"], rows), total);
}

/** @param {Handover} handover */
function commands({ commands }) {
  const rows = Object.entries(commands).map(([station, bag]) => [
    station,
    ...[bag.waiting, bag.delivered, bag.expired].map(count),
  ]);
  return rows.length ? [table(["Commands for", "Waiting", "Delivered", "Expired"], rows)] : [];
}

/** @param {Handover} handover @param {boolean} isStation */
function card(handover, isStation) {
  const rows = handover.contacts
    .slice(0, LISTED)
    .map((contact) => [
      contact.open ? lamp("good", contact.peer) : contact.peer,
      clock(contact.started),
      duration(contact.seconds),
      count(contact.messages),
      size(contact.bytes),
      ...(isStation ? [count(contact.receipts)] : []),
    ]);
  const columns = [
    isStation ? "Train" : "Station",
    "Arrived",
    "Stayed",
    "Messages",
    "Size",
    ...(isStation ? ["Receipts"] : []),
  ];
  const aside = isStation ? custody(handover) : commands(handover);
  return h(
    "div.card.handover",
    {},
    rows.length
      ? timeline(handover)
      : h("p.empty", {}, `No ${isStation ? "train" : "station"} has been in contact yet.`),
    h(
      "div.tables",
      {},
      aside.length > 0 && h("div", {}, aside),
      rows.length > 0 && h("div.contacts", {}, table(columns, rows)),
      resends(handover),
    ),
  );
}

/** Returns whether there is a handover to show. @param {Status} status */
export function showTrains({ uplinks, listeners }) {
  const cards = [
    ...Object.values(uplinks).flatMap(({ handover }) => (handover ? card(handover, true) : [])),
    ...Object.values(listeners).flatMap(({ handover }) => (handover ? card(handover, false) : [])),
  ];
  byId("trains").hidden = cards.length === 0;
  render(byId("trains"), heading("Contacts"), cards);
  return cards.length > 0;
}
