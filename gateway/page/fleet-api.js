// The shapes of a hub's answers about its fleet, and how the page names a node and its state.

import { sum } from "./words.js";

/**
 * @typedef {"ok" | "warning" | "critical" | "silent"} NodeState
 * @typedef {{ level: NodeState, what: string, advice: string }} Problem
 * @typedef {{ state: string, queued: number, budget_bytes?: number, budget_used?: number }} NodeUplink
 * @typedef {{ number: number, state: string, error: string | null, rollout: number, held: boolean }} Release
 * @typedef {{ state: NodeState, role: string, version: string, problems: Problem[], queued: number, dead: number,
 *   used_bytes: number, max_bytes: number, full_in_s: number | null, clock_error_s: number | null, alarms: number,
 *   silent_devices: number, uplinks: Record<string, NodeUplink>, reported_at: string, heard_at: string,
 *   known_since: string, carried_by: string | null, restarts: number, complete_until: string | null,
 *   unknown: string | null, missing: number, lost: Record<string, number>, release: Release | null,
 *   losses: { from: string, to: string, messages: number }[] }} FleetNode
 * @typedef {{ now: string, state: NodeState, nodes: Record<string, FleetNode> }} Fleet
 * @typedef {{ time: string, state: NodeState, queued: number, missing: number, lost: number,
 *   used_bytes: number }} Point
 * @typedef {{ id: string, topic: string, payload: string, state: string, error: string | null,
 *   deadline: string | null, sent_at: string, changed_at: string }} Command
 * @typedef {FleetNode & { history: Point[], commands: Command[] }} Detail
 */

/** @type {NodeState[]} Worst first. */
export const STATES = ["silent", "critical", "warning", "ok"];

/** @type {Record<NodeState, import("./verdict.js").Level>} */
export const LEVEL_OF = { silent: "bad", critical: "bad", warning: "warn", ok: "good" };

/** @param {FleetNode} node */
export const isTrain = (node) => node.role === "train";

/** @param {FleetNode} node */
export const lostOf = (node) => sum(Object.values(node.lost));

/** @param {string} name */
export const pathOf = (name) => `api/fleet/nodes/${encodeURIComponent(name)}`;

/** @param {string} name */
export const linkTo = (name) => `#${new URLSearchParams({ node: name })}`;

export const nodeInAddress = () => new URLSearchParams(location.hash.slice(1)).get("node");
