// Messages as they are taken in. The gateway is tapped only while the list is on the screen, and each gap is marked.

import { causeOf, now, Refusal, request } from "./api.js";
import { byId, field, h, render } from "./dom.js";
import { clock, count, parseEnvelopes, preview, sentence, some } from "./words.js";

/** @import { Envelope } from "./api.js" */

const KEPT = 100;
/** Messages a second. The gateway sends a tenth of them at a time, so a burst can fill the list. */
const RATE = 10 * KEPT;
const TYPING_MS = 300;
const RETRY_MS = 2000;

/** Newest first. @type {import("./dom.js").Tag[]} */
let rows = [];
/** The rows that stay on the screen while the list is paused, and how many messages have come since. */
let pause = /** @type {{ rows: typeof rows, since: number } | null} */ (null);
/** When the tap last closed, until it is open again. @type {number | null} */
let closedAt = null;
let [missed, inView, trouble, timer] = [0, false, "", 0];
let following = new AbortController();

const filter = () => field("live-filter").value.trim() || "#";

/** @param {Envelope} envelope */
export const messageRow = (envelope) =>
  h(
    "li",
    {},
    h("time.note", {}, clock(envelope.time)),
    h("code.topic", {}, envelope.subject),
    h("code", {}, preview(envelope)),
  );

/** @param {import("./dom.js").Tag} row */
function add(row) {
  rows = [row, ...rows.slice(0, KEPT - 1)];
}

/** @param {string} words */
const gap = (words) => h("li.gap", {}, words);

function draw() {
  const shown = pause?.rows ?? rows;
  const quiet = h("li.empty", {}, pause ? "Paused." : "Waiting for a message.");
  render(
    byId("live-list"),
    trouble && h("li.empty.error", {}, sentence(trouble)),
    shown.length || trouble ? shown : quiet,
  );
  const note = pause
    ? `${count(pause.since)} new since the pause`
    : missed > 0 && `${count(missed)} came too fast to show`;
  render(byId("live-note"), note);
  render(byId("live-pause"), pause ? "Resume" : "Pause");
}

/** @param {Envelope} line An envelope, or a count of the messages that were left out before the next. */
function take(line) {
  const skipped = typeof line.missed === "number" ? line.missed : 0;
  missed += skipped;
  if (pause) pause.since += skipped || 1;
  add(skipped ? gap(`${some(skipped)} came too fast to show`) : messageRow(line));
}

/** @param {boolean} isOpen */
function noteTap(isOpen) {
  const list = byId("live-list");
  if (!isOpen && list.hasAttribute("data-following")) closedAt = now();
  if (isOpen && closedAt !== null) {
    add(gap(`Not watched from ${clock(closedAt)} to ${clock(now())}: any messages of that time are skipped`));
    closedAt = null;
  }
  list.toggleAttribute("data-following", isOpen);
}

/** @param {AbortSignal} signal */
async function follow(signal) {
  const { body } = await request(`api/tap?rate=${RATE}&filter=${encodeURIComponent(filter())}`, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  trouble = "";
  noteTap(true);
  for (draw(); reader; draw()) {
    const { value, done } = await reader.read();
    if (done || signal.aborted) throw new Error("the stream has ended");
    const lines = (unread + value).split("\n");
    unread = lines.pop() ?? "";
    for (const line of lines.filter(Boolean)) take(parseEnvelopes(line));
  }
}

function restart() {
  clearTimeout(timer);
  following.abort();
  following = new AbortController();
  const { signal } = following;
  noteTap(false);
  draw();
  if (!inView || document.hidden) return;
  follow(signal).catch((error) => {
    if (signal.aborted) return;
    noteTap(false);
    trouble = causeOf(error);
    draw();
    if (!(error instanceof Refusal && error.status === 400)) timer = setTimeout(restart, RETRY_MS);
  });
}

/** Starts with an empty list, as for another filter or another gateway. */
export function resetLive() {
  noteTap(false);
  [rows, missed, trouble, closedAt] = [[], 0, "", null];
  pause &&= { rows, since: 0 };
  restart();
}

field("live-filter").addEventListener("input", () => {
  clearTimeout(timer);
  following.abort();
  noteTap(false);
  timer = setTimeout(resetLive, TYPING_MS);
});
byId("live-form").addEventListener("submit", (event) => event.preventDefault());
byId("live-pause").addEventListener("click", () => {
  pause = pause ? null : { rows, since: 0 };
  draw();
});
document.addEventListener("visibilitychange", restart);
new IntersectionObserver(
  (entries) => {
    inView = entries.at(-1)?.isIntersecting ?? false;
    restart();
  },
  { rootMargin: "600px" },
).observe(byId("live"));
