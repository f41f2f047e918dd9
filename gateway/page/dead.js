// Dead letters, with their reasons and a way to send them again.

import { ask, causeOf, request } from "./api.js";
import { byId, h, heading, render } from "./dom.js";
import { messageRow } from "./live.js";
import { count, parseEnvelopes, sentence, some } from "./words.js";

/** @import { Envelope, Status } from "./api.js" */
/** @typedef {{ owner: string, number: number, title: string }} Pile */
/** @typedef {{ reason: string, event: Envelope }} Letter */

const LISTED = 20;

/** By owner: the oldest letters, as they were when there were `number`. @type {Map<string, { number: number, letters: Letter[] }>} */
const known = new Map();
/** @type {Pile[]} */
let shown = [];
let [outcome, busy] = ["", false];

/** Every place that holds dead letters. @param {Status} status @returns {Pile[]} */
export function piles({ uplinks, listeners, routes }) {
  return [
    ...Object.entries(uplinks).flatMap(([name, { dead, commands }]) => [
      { owner: name, number: dead, title: `rejected at uplink “${name}”` },
      {
        owner: `commands:${name}`,
        number: commands.dead,
        title: `that came down “${name}” and could not be taken in`,
      },
    ]),
    ...Object.entries(listeners).flatMap(([name, { dead, handover }]) => [
      { owner: `listener:${name}`, number: dead, title: `from listener “${name}” with nowhere to go` },
      ...Object.entries(handover?.commands ?? {}).map(([station, bag]) => ({
        owner: `${name}:${station}`,
        number: bag.dead,
        title: `that station “${station}” did not take`,
      })),
    ]),
    ...routes.map(({ name, dead }) => ({
      owner: `route:${name}`,
      number: dead,
      title: `that route “${name}” could not reshape`,
    })),
  ].filter((pile) => pile.number > 0);
}

/** @param {string} owner */
const path = (owner) => `api/dead/${encodeURIComponent(owner)}`;

/** @param {Pile} pile */
async function retry({ owner }) {
  [outcome, busy] = ["", true];
  draw();
  try {
    // With no time limit, since it goes on to the end whether or not anyone waits.
    const moved = (await ask(`${path(owner)}/retry`, { method: "POST", signal: null })).count;
    outcome = moved
      ? `${some(moved)} queued again. Any that fail again come back here.`
      : "None could be sent again: mend the routes first.";
  } catch (error) {
    outcome = `That did not work: ${causeOf(error)}.`;
  }
  busy = false;
  known.delete(owner);
  draw();
}

/** @param {Pile} pile */
function card(pile) {
  const letters = known.get(pile.owner)?.letters ?? [];
  const group = (/** @type {string} */ reason) => [
    h("p.reason", {}, reason),
    h(
      "ol.messages",
      {},
      letters.filter((letter) => letter.reason === reason).map((letter) => messageRow(letter.event)),
    ),
  ];
  const button = h("button.primary", { type: "button", disabled: busy, onclick: () => retry(pile) }, "Retry all");
  return h(
    "article.card.pile",
    {},
    h("div.head", {}, h("b", {}, `${some(pile.number)} ${pile.title}`), button),
    [...new Set(letters.map((letter) => letter.reason))].flatMap(group),
    pile.number > letters.length &&
      letters.length > 0 &&
      h("p.note", {}, `These are the oldest ${count(letters.length)}.`),
  );
}

function draw() {
  const note = h("span.aside", { role: "status" }, outcome && sentence(outcome));
  const none = h("p.card.empty", {}, "None. A message that the far end rejects is kept here, with the reason.");
  render(byId("dead"), heading("Dead letters", note), shown.length ? shown.map(card) : none);
}

/** Whether its oldest may be others than those that were read. New ones come behind them. @param {Pile} pile */
function hasChanged({ owner, number }) {
  const read = known.get(owner);
  return !read || number < read.number || (number > read.number && read.number < LISTED);
}

/** Letters are read from the gateway's disk only when need be. @param {Pile[]} current */
export async function showDead(current) {
  shown = current;
  for (const owner of known.keys()) if (!current.some((pile) => pile.owner === owner)) known.delete(owner);
  for (const { owner, number } of current.filter(hasChanged)) {
    const answer = await request(`${path(owner)}?limit=${LISTED}`).catch(() => null);
    if (answer) known.set(owner, { number, letters: parseEnvelopes(await answer.text()) });
  }
  draw();
}

export function resetDead() {
  known.clear();
  outcome = "";
}
