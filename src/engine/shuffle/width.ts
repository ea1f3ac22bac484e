import { OnceflowError } from "../../errors.js";
import type { Manifest } from "../../log/manifest.js";
import type { Plan, Stage } from "../../pipeline/plan.js";
import type { HubInfo } from "../../ports/hub.js";
import { hubOf, type PipelineContext } from "../context.js";
import { planChanged } from "../deploy/outline.js";

/** The partitions of a stage's hub that a new generation uses. Throws if it has too few. */
export function partitionsToUse(
  plan: Plan,
  { hub, width }: Stage,
  { partitions }: HubInfo,
): readonly string[] {
  if (width === undefined) return partitions;
  if (width <= partitions.length) return partitions.slice(0, width);
  throw new OnceflowError(
    "INVALID_SETTING",
    `pipeline "${plan.name}": shuffle.partitions is ${width}, and hub "${hub}" has only ` +
      `${partitions.length}. Lower the option, or give the hub ${width} partitions. On the Basic ` +
      "and Standard tiers, that means deleting the hub and creating it again.",
  );
}

/** A hub that is too narrow should be found out while the old generation can still run. */
export async function checkShuffleHubs(context: PipelineContext): Promise<void> {
  for (const stage of context.plan.stages) {
    if (stage.width === undefined) continue;
    partitionsToUse(context.plan, stage, await hubOf(context, stage).describe());
  }
}

/** A key's state is on the partition that it hashes to, so a generation keeps its width. */
export function refusalOfWidth(plan: Plan, manifest: Manifest): OnceflowError | undefined {
  for (const { name, hub, width } of plan.stages) {
    const running = manifest.stages.find((stage) => stage.name === name)?.partitions.length;
    if (width === undefined || running === undefined || width === running) continue;
    const areAlike = manifest.stages.every(
      (stage) =>
        stage.partitions.length === running ||
        plan.stages.some(({ name, kind }) => name === stage.name && kind === "source"),
    );
    return planChanged(
      plan,
      `shuffle.partitions is ${width}, and its keys are spread over ${running} partition(s) of ` +
        `hub "${hub}". ${areAlike ? `Set it to ${running}` : "Remove the option"}, or run ` +
        "`onceflow reset`, which starts from empty state.",
    );
  }
  return undefined;
}
