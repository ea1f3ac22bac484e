// Options that several stateful steps share.
import { invalidPipeline } from "../../errors.js";
import type { Migrate } from "../../operators/runtime/operator.js";
import { checkCount, checkSyncFunction } from "../../options/checks.js";
import { type Duration, durationMs } from "../../options/duration.js";
import type { Step } from "./upstream.js";

/** How a step's stored state follows a change in its shape. */
export interface Versioned<State> {
  /** Default 1. Raise it when the state's shape changes. */
  readonly version?: number;
  /** Runs once on each stored value that has a lower version. */
  migrate?(stored: unknown, fromVersion: number): State;
}

export interface StepOptions {
  readonly emit?: string;
  readonly within?: Duration;
  readonly lateness?: Duration;
  readonly version?: number;
  readonly migrate?: Migrate;
}

export const VERSIONED = ["version", "migrate"];

export function withinMs({ within }: StepOptions, where: string): number {
  if (within !== undefined) return durationMs(within, `${where}, within`);
  throw invalidPipeline(where, 'give a bound such as { within: "1h" }, or its state never ends.');
}

export function latenessMs({ lateness = 0 }: StepOptions, where: string): number {
  return durationMs(lateness, `${where}, lateness`);
}

export function versionOf(options: StepOptions, where: string): Pick<Step, "version" | "migrate"> {
  const { version = 1, migrate } = options;
  return {
    version: checkCount(version, 1, 1e9, `${where}, version`),
    migrate: migrate && checkSyncFunction(migrate, `${where}, migrate`),
  };
}
