import type { Scenario } from "../scenario.js";
import { HOP_MS, JOIN_WITHIN_MS, OUTER_WINDOW_MS, SESSION_GAP_MS, WINDOW_MS } from "../workload.js";
import { endOf } from "./lateness.js";

/** A step that uses event time. */
export interface TimedStep {
  readonly name: string;
  /** The hubs whose events reach it. */
  readonly hubs: readonly string[];
  /** The step whose rows it reads, through a shuffle. */
  readonly feeder?: TimedStep;
  /** The furthest that idle time has cause to take it, given events up to this time. */
  readonly lastDueMs: (timeMs: number) => number;
}

const windowEndOf = (timeMs: number): number => endOf(timeMs, WINDOW_MS);

/** A step comes after its feeder. */
export function timedStepsOf({ shape, hubs }: Scenario): TimedStep[] {
  const stepOf = (
    name: string,
    lastDueMs: TimedStep["lastDueMs"],
    from: readonly string[] = hubs,
  ) => ({
    name,
    hubs: from,
    lastDueMs,
  });
  // Later steps count all idle time, so one that feeds them does too, or its rows would be late.
  const feeder = stepOf("inner", () => Infinity, hubs.slice(0, 1));
  switch (shape) {
    case "stateless":
    case "totals":
    case "changes":
      return [];
    case "inOrder":
    case "lag":
      return [stepOf(shape, (ms) => ms + 1)];
    case "windows":
      return [stepOf(shape, windowEndOf)];
    case "hopping":
      return [stepOf(shape, (ms) => endOf(ms, HOP_MS) + HOP_MS)];
    case "sessions":
      return [stepOf(shape, (ms) => ms + SESSION_GAP_MS + 1)];
    case "dedupe":
      return [stepOf(shape, () => -Infinity)];
    // A clock timer's row is dated at the watermark, which therefore keeps up with the clock.
    case "timers":
      return [stepOf(shape, () => Infinity)];
    case "join":
      return [stepOf(shape, (ms) => ms + JOIN_WITHIN_MS + 1)];
    case "two hubs":
      return hubs.map((hub) => stepOf(`windows-${hub}`, windowEndOf, [hub]));
    case "chained":
      return [feeder, { ...stepOf("outer", (ms) => endOf(ms, OUTER_WINDOW_MS)), feeder }];
    case "windows into join":
      return [feeder, { ...stepOf("join", (ms) => windowEndOf(ms) + JOIN_WITHIN_MS), feeder }];
  }
}

export function firstStepOf(steps: readonly TimedStep[], hub: string): TimedStep | undefined {
  return steps.find(({ hubs }) => hubs.includes(hub));
}
