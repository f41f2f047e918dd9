// Messages as they are taken in. The gateway is tapped only while the list is on the screen.

import { causeOf, Refusal, request } from "./api.js";
import { byId, field, h, render } from "./dom.js";
import { clock, count, parseExactly, preview, sentence } from "./words.js";

/** @import { Envelope } from "./api.js" */

const KEPT = 100;
/** Messages a second. */
const RATE = 200;
const TYPING_MS = 300;
const RETRY_MS = 2000;

/** Newest first. @type {import("./dom.js").Tag[]} */
let rows = [];
let [missed, paused, inView, trouble, timer] = [0, false, false, "", 0];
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

function draw() {
  const quiet = h("li.empty", {}, paused ? "Paused." : "Waiting for a message.");
  render(
    byId("live-list"),
    trouble && h("li.empty.error", {}, sentence(trouble)),
    rows.length || trouble ? rows : quiet,
  );
  render(byId("live-note"), missed > 0 && `${count(missed)} came too fast to show`);
  render(byId("live-pause"), paused ? "Resume" : "Pause");
}

/** @param {AbortSignal} signal */
async function follow(signal) {
  const { body } = await request(`api/tap?rate=${RATE}&filter=${encodeURIComponent(filter())}`, { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  trouble = "";
  byId("live-list").toggleAttribute("data-following", true);
  for (draw(); reader; draw()) {
    const { value, done } = await reader.read();
    if (done || signal.aborted) throw new Error("the stream has ended");
    const lines = (unread + value).split("\n");
    unread = lines.pop() ?? "";
    for (const envelope of lines.filter(Boolean).map(parseExactly)) {
      if (typeof envelope.missed === "number") missed += envelope.missed;
      else rows = [messageRow(envelope), ...rows.slice(0, KEPT - 1)];
    }
  }
}

function restart() {
  clearTimeout(timer);
  following.abort();
  following = new AbortController();
  const { signal } = following;
  byId("live-list").toggleAttribute("data-following", false);
  draw();
  if (paused || !inView || document.hidden) return;
  follow(signal).catch((error) => {
    if (signal.aborted) return;
    trouble = causeOf(error);
    draw();
    if (!(error instanceof Refusal && error.status === 400)) timer = setTimeout(restart, RETRY_MS);
  });
}

/** Starts with an empty list, as for another filter or another gateway. */
export function resetLive() {
  [rows, missed, trouble] = [[], 0, ""];
  restart();
}

field("live-filter").addEventListener("input", () => {
  clearTimeout(timer);
  following.abort();
  byId("live-list").toggleAttribute("data-following", false);
  timer = setTimeout(resetLive, TYPING_MS);
});
byId("live-form").addEventListener("submit", (event) => event.preventDefault());
byId("live-pause").addEventListener("click", () => {
  paused = !paused;
  restart();
});
document.addEventListener("visibilitychange", restart);
new IntersectionObserver(
  (entries) => {
    inView = entries.at(-1)?.isIntersecting ?? false;
    restart();
  },
  { rootMargin: "600px" },
).observe(byId("live"));
