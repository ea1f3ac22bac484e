import type { Feed, Scenario } from "./scenario.js";
import type { SeededRandom } from "./world/random.js";

export const WINDOW_MS = 10_000;
export const HOP_MS = WINDOW_MS / 2;
export const OUTER_WINDOW_MS = 20_000;
export const JOIN_WITHIN_MS = 8000;
export const TIMER_MS = 6000;
export const SESSION_GAP_MS = 4000;
export const DEDUPE_WITHIN_MS = 5000;
export const LAG_WITHIN_MS = 6000;
export const RESULTS_HUB = "results";

export const COPIES = 3;

/** Whose callback ends the process: the source's, the step's after the shuffle, or its timer's. */
export type Kills = "source" | "step" | "timer";

export interface Reading {
  /** `<hub>/<partition>/<sequence number>` */
  readonly id: string;
  readonly key: string;
  readonly timeMs: number;
  /** The stateful step's callback throws on it. */
  readonly isPoison?: boolean;
  readonly kills?: Kills;
  readonly usesClock?: boolean;
  readonly padding?: string;
  /** Nanoseconds past `timeMs`. */
  readonly finerNs?: number;
  /** How often a step has migrated it while keeping it. */
  readonly migrations?: number;
  /** In a change feed, a power of two that no other event has: a total shows what is in it. */
  readonly amount?: number;
  readonly group?: string;
  readonly isDelete?: boolean;
  /** A filter drops its row. */
  readonly isHidden?: boolean;
}

export interface Group {
  readonly key: string;
  readonly count: number;
  readonly total: number;
}

export type GroupRow = Group & { readonly nonce: number };

/** What the user's own sink makes of one row. */
export interface Change {
  readonly id: string;
  readonly isDelete: boolean;
  readonly value: GroupRow;
  readonly previous: GroupRow | null;
}

/** A group's row moves whenever its size changes. */
export function rowKeyOf({ sharesRowKeys }: Feed, { key, count }: Group): string {
  return `${sharesRowKeys ? "any" : key}${count}`;
}

/** Only text has room for all the digits. */
export function eventTimeOf({ timeMs, finerNs }: Reading): number | string {
  if (finerNs === undefined) return timeMs;
  return new Date(timeMs).toISOString().replace("Z", `${String(finerNs).padStart(6, "0")}Z`);
}

export function bodyOf({ feed }: Scenario, reading: Reading | undefined): string {
  if (reading === undefined) return "{not JSON";
  if (!feed?.isDebezium) return JSON.stringify(reading);
  const { isDelete, timeMs, finerNs = 0, ...row } = reading;
  const change = isDelete ? '"op":"d","after":null,"before"' : '"op":"u","before":null,"after"';
  const ns = BigInt(timeMs) * 1_000_000n + BigInt(finerNs);
  return `{${change}:${JSON.stringify(row)},"source":{"ts_ns":${ns}}}`;
}

export function migratedReading(stored: unknown): Reading {
  const reading = stored as Reading;
  return { ...reading, migrations: (reading.migrations ?? 0) + 1 };
}

interface Place {
  readonly id: string;
  readonly hub: string;
  readonly partition: string;
  /** How many events were sent before it. */
  readonly index: number;
  readonly nowMs: number;
  readonly kills: Kills | undefined;
}

/** Undefined stands for an event that is not JSON. */
export function nextReading(
  { shape, isShuffled, hasLargeEvents, hasHotKey, hasFinerDigits, feed }: Scenario,
  random: SeededRandom,
  { id, hub, partition, index, nowMs, kills }: Place,
): Reading | undefined {
  if (!kills && random.chance(0.04)) return undefined;
  // Whole seconds, so that events often fall exactly on a window's edge or on the watermark.
  const ageSeconds = random.between(0, random.pick([0, 3, 15]));
  const hasCallback =
    !["stateless", "dedupe", "join", "inOrder", "lag"].includes(shape) &&
    !feed?.canRetract &&
    !(shape === "windows into join" && hub === "right");
  // Keys that are not shuffled stay on one partition, and two steps must not write the same row.
  const home = isShuffled ? (shape === "two hubs" ? hub : "") : partition;
  const seconds = Math.floor(nowMs / 1000) - ageSeconds;
  return {
    id,
    key: (hasHotKey ? "a" : random.pick(["a", "a", "b", "c"])) + home,
    timeMs: (hasFinerDigits ? seconds - (seconds % 3) : seconds) * 1000,
    ...(kills ? { kills } : hasCallback && random.chance(0.1) && { isPoison: true }),
    ...(shape === "timers" && random.chance(0.4) && { usesClock: true }),
    ...(hasLargeEvents && { padding: random.bytes(850).toString("base64") }),
    ...(hasFinerDigits && { finerNs: random.pick([0, 0, 1, 500, 999_999]) }),
    ...(feed && {
      amount: 2 ** index,
      group: random.pick(["x", "x", "y", "z"]),
      ...random.pick([{}, {}, {}, {}, { isDelete: true }, { isDelete: true }, { isHidden: true }]),
    }),
  };
}
