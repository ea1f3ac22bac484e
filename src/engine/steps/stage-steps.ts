import { type Flow, union } from "../../operators/runtime/flow.js";
import type { Node, TransformNode, UnionNode } from "../../pipeline/nodes.js";
import type { Plan, Stage } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import { withConcessions } from "./concessions.js";
import { receiveStep, sendStep } from "./shuffle-steps.js";
import { sinkStep } from "./sink-step.js";
import { sourceStep } from "./source-step.js";
import { statefulStep } from "./stateful-step.js";
import type { Step } from "./step.js";

const known = new WeakMap<Stage, readonly Step[]>();

/** What each batch of a stage runs, in order. The first step takes the hub's events. */
export function stepsOf(plan: Plan, stage: Stage): readonly Step[] {
  const steps = known.get(stage) ?? [
    ...(stage.kind === "shuffle" ? [receiveStep] : []),
    ...stage.nodes.flatMap((node) => stepOf(plan, stage, node) ?? []),
    ...(stage.outgoing.length > 0 ? [sendStep(stage)] : []),
  ];
  known.set(stage, steps);
  return steps;
}

/** The stateful steps of its stage whose rows reach this step. */
export function statefulStepsBefore(plan: Plan, stage: Stage, { node }: Step): Step[] {
  const behind = node && timePathsOf(plan).behind(stage, node).nodes;
  return stepsOf(plan, stage).filter(
    (other) => other.node?.kind === "stateful" && other.node !== node && behind?.has(other.node),
  );
}

function stepOf(plan: Plan, stage: Stage, node: Node): Step | undefined {
  switch (node.kind) {
    case "source":
      return sourceStep(node);
    case "transform":
      return transformStep(node);
    case "union":
      return unionStep(node);
    case "stateful":
      return statefulStep(plan, stage, node);
    case "late":
      // Its flow is a second output of the stateful step.
      return undefined;
    case "sink":
      return sinkStep(node);
  }
}

function transformStep(node: TransformNode): Step {
  return {
    name: node.name,
    node,
    inputs: node.inputs,
    async run([input], batch) {
      const flow = batch.withRedriven(node, input as Flow);
      return { flows: [[node, await node.transform(flow, node.name, batch)]] };
    },
  };
}

function unionStep(node: UnionNode): Step {
  return {
    name: node.name,
    node,
    inputs: node.inputs,
    run: (inputs, batch) => ({ flows: [[node, union(withConcessions(node, inputs, batch))]] }),
  };
}
