// A node's commands with what has become of each, and the form that leaves one at the hub.

import { ask, causeOf, Refusal } from "./api.js";
import { byId, field, h, lamp, render } from "./dom.js";
import { ago, clock, count, facts, sentence } from "./words.js";

/** @import { Command } from "./fleet-api.js" */

const ROWS = 20;
const CANCELLABLE = ["waiting", "carried"];

/** Each state's colour and meaning. @type {Record<string, [string, string]>} */
const STATES = {
  waiting: ["blue", "at the hub, until a train fetches it"],
  carried: ["blue", "a train has it"],
  stored: ["blue", "at the station, for a device that is away"],
  delivered: ["good", "a device has it"],
  unheard: ["warn", "nothing at the station subscribes to its topic"],
  expired: ["warn", "its deadline passed first"],
  cancelled: ["idle", "a train that is offline may still deliver it"],
  refused: ["bad", "the station did not take it"],
};

/** @type {{ node: string, commands: Command[], refresh: () => void }} */
let shown = { node: "", commands: [], refresh: () => {} };
let limit = ROWS;

/** Says how a request went, unless another node is shown by then. @param {string} path @param {string} done @param {string} [body] */
async function post(path, done, body) {
  const { node, refresh } = shown;
  const error = await ask(path, { method: "POST", body }).then(
    () => null,
    (error) =>
      error instanceof Refusal
        ? `That did not work: ${causeOf(error)}.`
        : "The hub did not answer, and may have done it. Look at the list before you try again.",
  );
  if (node !== shown.node) return false;
  render(byId("command-outcome"), error ? h("span.error", {}, error) : done);
  refresh();
  return !error;
}

/** @param {SubmitEvent} event */
async function send(event) {
  event.preventDefault();
  const command = {
    node: shown.node,
    topic: field("command-topic").value.trim(),
    payload: field("command-payload").value,
    deadline: field("command-deadline").value.trim() || null,
  };
  field("command-send").disabled = true;
  if (await post("api/fleet/commands", "The hub has the command.", JSON.stringify(command))) clearForm();
  field("command-send").disabled = false;
}

function clearForm() {
  /** @type {HTMLFormElement} */ (byId("command-form")).reset();
}

/** @param {Command} command */
function item({ id, topic, payload, state, error, deadline, sent_at: sent }) {
  const [tone, meaning] = STATES[state] ?? ["idle", state];
  const onclick = () => post(`api/fleet/commands/${encodeURIComponent(id)}/cancel`, "The command is cancelled.");
  const times = facts([`Sent ${ago(sent)}`, deadline !== null && `deadline ${clock(deadline)}`]);
  return h(
    "li",
    { title: id },
    lamp(tone, state),
    h(
      "div",
      {},
      h("code.topic", {}, topic),
      " ",
      h("code", {}, payload),
      h("p.note", {}, `${sentence(error ?? meaning)} `, times),
    ),
    CANCELLABLE.includes(state) && h("button", { type: "button", onclick }, "Cancel"),
  );
}

function draw() {
  const { node, commands } = shown;
  const more = Math.min(ROWS, commands.length - limit);
  const onclick = () => {
    limit += ROWS;
    draw();
  };
  render(byId("command-node"), `for ${node}`);
  render(
    byId("command-list"),
    commands.length > 0 && h("ol.card", {}, commands.slice(0, limit).map(item)),
    more > 0 && h("button.more", { type: "button", onclick }, `Show ${count(more)} older`),
  );
}

/** @param {string} node @param {Command[]} commands @param {() => void} refresh Asks the hub anew. */
export function showCommands(node, commands, refresh) {
  shown = { node, commands, refresh };
  draw();
}

/** What was typed for one node must not go to another. */
export function resetCommands() {
  limit = ROWS;
  clearForm();
  render(byId("command-outcome"));
}

byId("command-form").addEventListener("submit", send);
