import type { Scenario } from "../scenario.js";
import { HOP_MS, OUTER_WINDOW_MS, type Reading, WINDOW_MS } from "../workload.js";

export const endOf = (timeMs: number, sizeMs: number): number =>
  (Math.floor(timeMs / sizeMs) + 1) * sizeMs;

/** For each of an event's parts, the least watermark at which its first step refuses it. */
export function lateAtMs({ shape }: Scenario, { id, timeMs }: Reading): number[] {
  switch (shape) {
    case "stateless":
    case "totals":
    case "timers":
    case "changes":
      return [Infinity];
    case "windows":
    case "chained":
    case "two hubs":
      return [endOf(timeMs, WINDOW_MS)];
    case "hopping":
      return [endOf(timeMs, HOP_MS), endOf(timeMs, HOP_MS) + HOP_MS];
    case "sessions":
    case "dedupe":
    case "join":
    case "inOrder":
    case "lag":
      return [timeMs + 1];
    case "windows into join":
      return [id.startsWith("left") ? endOf(timeMs, WINDOW_MS) : timeMs + 1];
  }
}

/** The least watermark at which the second step refuses the window's row that holds the event. */
export function rowLateAtMs({ shape }: Scenario, { timeMs }: Reading): number {
  return endOf(timeMs, shape === "chained" ? OUTER_WINDOW_MS : WINDOW_MS);
}
