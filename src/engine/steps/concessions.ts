import { atLeast, type Flow } from "../../operators/runtime/flow.js";
import type { Node } from "../../pipeline/nodes.js";
import type { BatchRun } from "../batch/batch-run.js";

/** Lets a step or union that still has an active input go on without its silent ones. */
export function withConcessions(
  node: Node,
  inputs: readonly (Flow | undefined)[],
  { context, input }: BatchRun,
): readonly (Flow | undefined)[] {
  if (!inputs.some((flow) => flow && flow.idleSinceMs === undefined)) return inputs;
  return inputs.map((flow, port) => {
    if (flow?.idleSinceMs === undefined) return flow;
    // In a source's stage all inputs follow one partition, so a silent one cannot fall behind.
    const concededMs =
      context.stage.kind === "source" ? Infinity : input.news?.forecast.concessionAt(node, port);
    return concededMs === undefined ? flow : atLeast(flow, concededMs);
  });
}
