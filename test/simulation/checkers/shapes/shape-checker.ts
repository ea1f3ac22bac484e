import type { Taken } from "../fates.js";
import type { Row } from "../sink-checker.js";

/** A row that only a watermark can bring. */
export interface Fired {
  /** One of the events in it. */
  readonly event: Taken;
  readonly dueMs: number;
  readonly what: string;
}

/** How far the watermark of a step that reads these hubs must come in the end. */
export type Reach = (hubs: readonly string[]) => number;

/** Knows what the rows of one shape of pipeline must be. */
export interface ShapeChecker {
  /** Checks a row of the results, and settles the fates of its events. */
  row(row: Row): Fired | undefined;
  /** What the event still lacks, once all have been taken and the watermark has come to rest. */
  missing(event: Taken, reach: Reach): string | undefined;
  /** Whether the event may never come to the callback that would refuse it. */
  mayPassOver?(event: Taken): boolean;
}

export const NO_FATE = "is in no result and no dead letter";
