import type { Flow } from "../../operators/runtime/flow.js";
import type { Node } from "../../pipeline/nodes.js";
import type { Channel } from "../../pipeline/plan.js";
import type { BatchRun } from "../batch/batch-run.js";

/** Where a flow comes from: a node of this stage, or a channel into it. */
export type Wire = Node | Channel;

/**
 * The one thing that a batch runs. Sources, transforms, stateful steps, sinks and both ends of a
 * shuffle are all steps, so any of them can keep state and ask for a later batch.
 */
export interface Step {
  /** Its state, if it keeps any, is `batch.stateOf(name)`. */
  readonly name: string;
  /** Absent for either end of a shuffle. */
  readonly node?: Node;
  readonly inputs: readonly Wire[];
  /** An input is undefined if its records are in another stage. */
  run(inputs: readonly (Flow | undefined)[], batch: BatchRun): StepOutcome | Promise<StepOutcome>;
}

export interface StepOutcome {
  readonly flows?: Iterable<readonly [Wire, Flow]>;
  /** When, by the clock, the step has work even with no input. */
  readonly dueAtMs?: number;
}
