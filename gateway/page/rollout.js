// Releases on a hub's page: each node's, and how far the newest roll-out has come.

import { h } from "./dom.js";
import { count, facts } from "./words.js";

/** @import { Fleet, Release } from "./fleet-api.js" */

/** @type {Record<string, string>} In the order in which a roll-out's line lists them. */
const WORDS = {
  rolled_back: "rolled back",
  refused: "refused",
  committed: "committed",
  trial: "on trial",
  carried: "on a train",
  waiting: "waiting",
};

/** @param {Release | null} release */
export function releaseText(release) {
  if (!release) return "";
  const state = release.held ? "held for the canaries" : (WORDS[release.state] ?? release.state);
  return `release ${release.number} ${state}${release.error ? `: ${release.error}` : ""}`;
}

/** The newest roll-out, until all its nodes have committed. @param {Fleet} fleet */
export function rollout(fleet) {
  const all = Object.values(fleet.nodes).flatMap((node) => node.release ?? []);
  const newest = Math.max(...all.map((release) => release.rollout));
  const states = all.filter((release) => release.rollout === newest).map((release) => release.state);
  const having = (/** @type {string} */ state) => states.filter((own) => own === state).length;
  const parts = Object.entries(WORDS).map(([state, words]) => having(state) > 0 && `${count(having(state))} ${words}`);
  return (
    having("committed") < states.length &&
    h(
      "p.card.rollout",
      {},
      h("b", {}, "Roll-out "),
      h("progress", { max: states.length, value: having("committed") }),
      " ",
      facts(parts),
    )
  );
}
