import type { Scenario } from "../scenario.js";

/** A step that uses event time. */
export interface TimedStep {
  readonly name: string;
  /** The hubs whose events reach it. */
  readonly hubs: readonly string[];
  /** The step whose rows it reads, through a shuffle. */
  readonly feeder?: TimedStep;
}

/** A step comes after its feeder. */
export function timedStepsOf({ shape, hubs }: Scenario): TimedStep[] {
  switch (shape) {
    case "stateless":
    case "totals":
      return [];
    case "two hubs":
      return hubs.map((hub) => ({ name: `windows-${hub}`, hubs: [hub] }));
    case "chained":
    case "windows into join": {
      const feeder = { name: "inner", hubs: hubs.slice(0, 1) };
      return [feeder, { name: shape === "chained" ? "outer" : "join", hubs, feeder }];
    }
    default:
      return [{ name: shape, hubs }];
  }
}

export function firstStepOf(steps: readonly TimedStep[], hub: string): TimedStep | undefined {
  return steps.find(({ hubs }) => hubs.includes(hub));
}
