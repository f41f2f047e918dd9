// The admin API, and the shapes of its answers as far as the page reads them.

/**
 * @typedef {"online" | "offline" | "blocked" | "removed"} State
 * @typedef {{ peer: string, started: string, seconds: number, messages: number, bytes: number, receipts: number,
 *   open: boolean }} Contact
 * @typedef {{ train: string, cause: "overdue" | "lost", messages: number, time: string }} Resend
 * @typedef {{ contacts: Contact[], resent: number, resends: Resend[],
 *   custody: Record<string, { messages: number, oldest_age_s: number, overdue: number }>,
 *   waiting: number, clock_error_s: number | null,
 *   commands: Record<string, { waiting: number, delivered: number, expired: number, dead: number }> }} Handover
 * @typedef {{ url: string, clients: number, accepted: number, refused: number,
 *   refused_by_reason: Record<string, number>, dead: number, handover?: Handover }} Listener
 * @typedef {{ bytes: number, used: number, renews_in_s: number }} Budget
 * @typedef {{ name: string, url: string, state: State, last_error: string | null, budget?: Budget }} Path
 * @typedef {{ url: string, state: State, last_error: string | null, queued: number, delivered: number, dead: number,
 *   oldest_age_s: number | null, expired: number, evicted: number, damaged: number, handover?: Handover,
 *   commands: { accepted: number, dead: number }, path: string | null, path_reason: string | null,
 *   paths: Path[], sent_bytes: number, received_bytes: number, budget?: Budget,
 *   refused: { topic: string, cause: string, messages: number }[] }} Uplink
 * @typedef {{ name: string, match: string[], from: string[], to: string[], priority: string, matched: number,
 *   publish: boolean, dead: number, errors: number, last_error: { cause: string, topic: string, payload: string } | null }} Route
 * @typedef {{ alarm: string, origin: string, topic: string, since: string, value: number | null,
 *   cause: string | null }} Alarm
 * @typedef {{ node: string, version: string, uptime_s: number, unrouted: number, routes: Route[],
 *   alarms: Alarm[], alarms_raised: Record<string, number>,
 *   store: { used_bytes: number, max_bytes: number, refusing: string | null },
 *   devices: { known: number, silent: number, offline: number, silent_devices: Device[], offline_devices: Device[] },
 *   sources: Record<string, import("./sources.js").Source>,
 *   fleet?: { via: string | null, collect: boolean, reported_s_ago: number | null, last_error: string | null } | null,
 *   listeners: Record<string, Listener>, uplinks: Record<string, Uplink> }} Status
 * @typedef {{ step_s: number, accepted: number[], refused: number[], used_bytes: number[], room_bytes: number,
 *   uplinks: Record<string, { queued: number[], delivered: number[], online: boolean[] }>,
 *   full_in_s: number | null, drops_oldest: boolean }} History
 * @typedef {{ name: string, protocol: string, listener: string, address: string, last_seen: string, online: boolean,
 *   accepted: number, refused: number, shared_by?: string[], last_message: string | null,
 *   usual_interval_ms: number | null, silent: boolean }} Device
 * @typedef {{ topic: string, sender: string, origin: string, id: string, time: string, bytes: number,
 *   text: string | null, hex: string | null, image: string | null, image_dropped: boolean, more_values: number,
 *   series: { name: string, points: number[], stale?: boolean }[], labels: { name: string, text: string }[] }} Reading
 * @typedef {{ cards: { device: Device | null, readings: Reading[], more: number }[], more: number, online: number,
 *   table: { readings: number, max_readings: number, max_bytes: number, evicted: number, unsampled: number } }} Cards
 * @typedef {{ time: string, subject: string, data?: string, data_base64?: string, missed?: unknown }} Envelope
 */

const PATIENCE_MS = 8000;
const TOKEN = "waystation-token";

/** Where the chosen gateway's API is, on a page that shows several. */
let base = "";
/** How far the gateway's clock is ahead of the browser's. A Pi with no network may be years off. */
let skew = 0;

/** The gateway has answered, and said no. */
export class Refusal extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause.trim());
    this.status = status;
  }
}

/** @param {string} name */
export const baseOf = (name) => `line/${encodeURIComponent(name)}/`;

/** @param {string} name */
export function choose(name) {
  base = baseOf(name);
}

/** @param {string} path */
export const urlOf = (path) => base + path;

/** It lasts as long as the tab. @param {string} token */
export const useToken = (token) => sessionStorage.setItem(TOKEN, token);

export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** The time by the gateway's clock. */
export const now = () => Date.now() + skew;

/**
 * @param {string} path
 * @param {RequestInit & { at?: string }} options
 */
export async function request(path, { at = base, ...options } = {}) {
  const headers = new Headers({ "waystation-admin": "1" });
  if (hasToken()) headers.set("authorization", `Bearer ${sessionStorage.getItem(TOKEN)}`);
  const response = await fetch(at + path, { signal: AbortSignal.timeout(PATIENCE_MS), headers, ...options });
  const ahead = Date.parse(response.headers.get("date") ?? "") + 500 - Date.now();
  if (Math.abs(ahead - skew) > 3000) skew = ahead;
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response;
}

/**
 * @param {string} path
 * @param {RequestInit & { at?: string }} [options]
 * @returns {Promise<any>}
 */
export const ask = async (path, options) => (await request(path, options)).json();

/** @param {unknown} error */
export const causeOf = (error) => (error instanceof Refusal ? error.message : "the gateway does not answer");
