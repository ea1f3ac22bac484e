import type { ShardState } from "../../log/shard-state.js";
import { ownerOfOldCells } from "../../log/old-cells.js";
import type { StepData } from "../../log/step-data.js";
import { nodesOfKind, type StatefulNode } from "../../pipeline/nodes.js";
import { isEngineStep } from "../batch/engine-steps.js";
import type { ShardContext } from "../context.js";
import type { Deployed } from "./deployment.js";
import { followName } from "./former-names.js";
import { planChanged, successorOf } from "./outline.js";

/** Cells that a shard holds under one name. */
export interface Stored {
  readonly name: string;
  readonly data: StepData;
}

/** What one step of the deployed code takes over. */
export interface Inheritance {
  /** Absent if the step is new. */
  own?: Stored;
  /** What an unfinished migration has yet to move. */
  readonly oldCells: Stored[];
}

export interface Succession {
  readonly discarded: string[];
  readonly steps: ReadonlyMap<StatefulNode, Inheritance>;
}

/** Matches a shard's stored state with the deployed steps. Throws if some of it has no place. */
export function successionOf(
  { plan, stage }: ShardContext,
  { head, steps: stored }: ShardState,
  deployed: Deployed,
): Succession {
  const versions = { from: head.planVersion, to: deployed.planVersion };
  const discarded: string[] = [];
  const steps = new Map<StatefulNode, Inheritance>(
    nodesOfKind(stage.nodes, "stateful").map((step) => [step, { oldCells: [] }]),
  );
  for (const [name, data] of stored) {
    const owner = ownerOfOldCells(name) ?? name;
    if (isEngineStep(owner)) continue;
    // Before the first record there is nothing to keep.
    const latestName =
      head.recordNumber === 0 ? undefined : followName(deployed.manifest, owner, versions);
    const step = latestName === undefined ? undefined : successorOf(plan, latestName, data.shape);
    if (step === undefined) {
      discarded.push(name);
      continue;
    }
    const inheritance = steps.get(step);
    if (inheritance === undefined || (owner === name && inheritance.own)) {
      throw planChanged(plan, `the state of "${owner}" has no place in ${stage.name}. Discard it.`);
    }
    if (owner === name) inheritance.own = { name, data };
    else inheritance.oldCells.push({ name, data });

    // Only then can there have been a version between the stored one and this.
    const hasMissedSome = versions.to - versions.from > (owner === name ? 1 : 0);
    const skipsVersion = hasMissedSome && step.version > data.shape.version + 1;
    if (skipsVersion && data.buckets.size > 0 && step.migrate?.length === 1) {
      throw planChanged(
        plan,
        `step "${step.name}" has version ${step.version}, and a shard that missed a deployment ` +
          `still has state of version ${data.shape.version}. Write its migrate as ` +
          "(stored, fromVersion) => …, make it right for that version too, and deploy again.",
      );
    }
  }
  return { discarded, steps };
}
