import type { Scenario } from "./scenario.js";
import type { SeededRandom } from "./world/random.js";

export const WINDOW_MS = 10_000;
export const HOP_MS = WINDOW_MS / 2;
export const OUTER_WINDOW_MS = 20_000;
export const JOIN_WITHIN_MS = 8000;
export const TIMER_MS = 6000;
export const SESSION_GAP_MS = 4000;
export const DEDUPE_WITHIN_MS = 5000;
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
}

interface Place {
  readonly id: string;
  readonly hub: string;
  readonly partition: string;
  readonly nowMs: number;
  readonly kills: Kills | undefined;
}

/** Undefined stands for an event that is not JSON. */
export function nextReading(
  { shape, isShuffled, hasLargeEvents, hasHotKey }: Scenario,
  random: SeededRandom,
  { id, hub, partition, nowMs, kills }: Place,
): Reading | undefined {
  if (!kills && random.chance(0.04)) return undefined;
  // Whole seconds, so that events often fall exactly on a window's edge or on the watermark.
  const ageSeconds = random.between(0, random.pick([0, 3, 15]));
  const hasCallback =
    !["stateless", "dedupe", "join"].includes(shape) &&
    !(shape === "windows into join" && hub === "right");
  // Keys that are not shuffled stay on one partition, and two steps must not write the same row.
  const home = isShuffled ? (shape === "two hubs" ? hub : "") : partition;
  return {
    id,
    key: (hasHotKey ? "a" : random.pick(["a", "a", "b", "c"])) + home,
    timeMs: (Math.floor(nowMs / 1000) - ageSeconds) * 1000,
    ...(kills ? { kills } : hasCallback && random.chance(0.1) && { isPoison: true }),
    ...(shape === "timers" && random.chance(0.4) && { usesClock: true }),
    ...(hasLargeEvents && { padding: random.bytes(850).toString("base64") }),
  };
}
