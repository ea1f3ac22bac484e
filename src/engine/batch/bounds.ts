import type { Overrun } from "../../operators/runtime/gauge.js";
import type { Step } from "../steps/step.js";

/** How much of the work on offer one attempt at a batch takes on. */
export interface Bounds {
  /** False while a step has firings left from the batch before, which must come first. */
  readonly takesInput: boolean;
  /** A source's events, or the records in a shuffle's chunks. */
  readonly records: number;
  /** By stateful step. */
  readonly firings: ReadonlyMap<Step, number>;
  /** Steps that may do all that they are given, since they cannot be given less. */
  readonly exempt: ReadonlySet<Step>;
}

/** How much of its input a batch has taken. */
export interface Taken {
  /** Whole ones. */
  readonly events: number;
  /** Whether it has also taken some records of the next. */
  readonly hasBegunNext: boolean;
  readonly records: number;
  readonly lastSlot: number;
}

/** How far an attempt had come when one of its steps could not go on. */
export interface Stop {
  readonly step: Step;
  readonly records: number;
  /** How much of its own input the step had taken, from 0 to 1. */
  readonly share: number;
  /** The firings of each stateful step whose rows reach it. */
  readonly firedBefore: ReadonlyMap<Step, number>;
}

/** The bounds to try after an overrun, best first. The last always gets further. */
export function* narrower(bounds: Bounds, overrun: Overrun, stop: Stop): Generator<Bounds> {
  const { records, firedBefore } = stop;
  const mostFired = Math.max(0, ...firedBefore.values());
  if (overrun.of !== "firings") {
    if (records > 1 || mostFired > 1) yield halved(bounds, stop, overrun.slot);
  } else {
    // A step may pause only at a batch's end, or later records would overtake what is due.
    const { slot, isBeforeSlot } = overrun;
    const cut = Math.max(0, Math.min(slot === 1 && !isBeforeSlot ? 1 : slot - 1, records - 1));
    if (records > 0) yield { ...bounds, records: cut };
    if (records > 1) yield { ...bounds, records: 1 };
    if (mostFired > 1) yield withFewerFirings(bounds, stop);
    if (mostFired > 0) yield withFirings(bounds, firedBefore, () => 0);
  }
  yield { ...bounds, exempt: new Set([...bounds.exempt, stop.step]) };
}

/** Half of what the step had got through by this slot. */
export function halved(bounds: Bounds, stop: Stop, slot: number): Bounds {
  const half = Math.max(1, Math.floor(Math.min(slot, stop.records) / 2));
  const records = stop.records > 1 ? half : bounds.records;
  return { ...withFewerFirings(bounds, stop), records };
}

function withFewerFirings(bounds: Bounds, { firedBefore, share }: Stop): Bounds {
  const busy = new Map([...firedBefore].filter(([, fired]) => fired > 1));
  return withFirings(bounds, busy, (fired) => Math.max(1, Math.floor((fired * share) / 2)));
}

function withFirings(
  bounds: Bounds,
  fired: ReadonlyMap<Step, number>,
  limitOf: (fired: number) => number,
): Bounds {
  const limits = [...fired].map(([step, count]) => [step, limitOf(count)] as const);
  return { ...bounds, firings: new Map([...bounds.firings, ...limits]) };
}
