// Numbers, times and payloads as people read them.

import { now } from "./api.js";

const whole = new Intl.NumberFormat("en");
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const MAX_PREVIEW = 400;
/** In JSON: a string, or a bracket outside one. */
const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{}]/g;

/** @param {number} number */
export const count = (number) => whole.format(number);

/** @param {number} number */
export const compact = (number) => short.format(number);

/** @param {number} number @param {string} noun */
export const some = (number, noun = "message") => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** Short facts in a row, which breaks only between them. @param {(string | false)[]} all */
export const facts = (all) => all.flatMap((fact) => (fact ? fact.replaceAll(" ", "\u00a0") : [])).join("\u00a0· ");

/** A route that was given no name has its number. @param {string} name */
export const routeName = (name) => (/^\d+$/.test(name) ? `route ${name}` : name);

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  const scaled = bytes / 1024 ** power;
  return `${Number(scaled.toFixed(scaled < 10 ? 1 : 0))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} time In seconds. */
export function duration(time) {
  const seconds = Math.max(0, Math.round(time));
  const [minutes, hours, days] = [Math.floor(seconds / 60), Math.floor(seconds / 3600), Math.floor(seconds / 86400)];
  if (seconds < 60) return `${seconds} s`;
  if (minutes < 60) return `${minutes} min${minutes < 5 && seconds % 60 ? ` ${seconds % 60} s` : ""}`;
  if (hours < 48) return `${hours} h${hours < 10 && minutes % 60 ? ` ${minutes % 60} min` : ""}`;
  return days < 730 ? `${days} days` : `${count(Math.floor(days / 365))} years`;
}

/** @param {string} time */
export function ago(time) {
  const seconds = (now() - Date.parse(time)) / 1000;
  return seconds < 3 ? "just now" : `${duration(seconds)} ago`;
}

/** The time of day, with the date unless it is today's. @param {string | number} time */
export function clock(time) {
  const date = new Date(time);
  const today = date.toDateString() === new Date(now()).toDateString();
  const day = today ? "" : `${date.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} `;
  return day + date.toLocaleTimeString("en-GB");
}

/** The gateway's causes start in lower case, and have no full stop. @param {string} cause */
export const sentence = (cause) => cause.charAt(0).toUpperCase() + cause.slice(1) + (/[.?]$/.test(cause) ? "" : ".");

/**
 * Reads JSON that holds envelopes, and leaves each one's `data` as the text that was published. Parsing it would change
 * its order and its numbers, and fail on deep nesting. The gateway writes `data` as an envelope's last member.
 * @param {string} json
 * @returns {any}
 */
export function parseEnvelopes(json) {
  let [quoted, copied, depth] = ["", 0, 0];
  for (const { 0: token, index } of json.matchAll(TOKENS)) {
    const end = index + token.length;
    if (depth === 0 && token === '"data"' && json[end] === ":") {
      quoted += json.slice(copied, end + 1);
      [copied, depth] = [end + 1, 1];
    } else if (depth > 0 && !token.startsWith('"')) {
      depth += "[{".includes(token) ? 1 : -1;
      if (depth > 0) continue;
      quoted += JSON.stringify(json.slice(copied, index));
      copied = index;
    }
  }
  return JSON.parse(quoted + json.slice(copied));
}

/** The start of a payload, or its size if it is not text. @param {import("./api.js").Envelope} envelope */
export function preview({ data, data_base64: encoded }) {
  const cut = (/** @type {string} */ text) => (text.length > MAX_PREVIEW ? `${text.slice(0, MAX_PREVIEW)}…` : text);
  if (encoded === undefined) return cut(data ?? "");
  const start = atob(encoded.slice(0, MAX_PREVIEW * 8));
  const bytes = Uint8Array.from(start, (letter) => letter.charCodeAt(0));
  const text = new TextDecoder().decode(bytes, { stream: true });
  if (!text.includes("\ufffd") && !text.includes("\0")) return cut(text);
  const length = (encoded.length / 4) * 3 - (encoded.endsWith("==") ? 2 : Number(encoded.endsWith("=")));
  return `(${size(length)}, not text)`;
}
