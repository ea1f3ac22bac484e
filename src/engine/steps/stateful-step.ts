import type { Flow } from "../../operators/runtime/flow.js";
import { StepRunner } from "../../operators/runtime/step-runner.js";
import { nodesOfKind, type StatefulNode } from "../../pipeline/nodes.js";
import type { Plan, Stage } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import { withConcessions } from "./concessions.js";
import type { Step, Wire } from "./step.js";

export function statefulStep(plan: Plan, stage: Stage, node: StatefulNode): Step {
  const late = nodesOfKind(stage.nodes, "late").find(({ inputs }) => inputs[0] === node);
  const followers = {
    keepsLate: late !== undefined,
    feedsTime: timePathsOf(plan).feedsTime(node),
    takesChanges: node.shape.emit === "changes",
    takesCorrections: node.shape.emit === "update" && node.definition.hasLateness,
  };
  return {
    name: node.name,
    node,
    inputs: node.inputs.map(
      (from, port) => stage.incoming.find((c) => c.step === node && c.port === port) ?? from,
    ),
    async run([first, ...others], batch) {
      const given = [batch.withRedriven(node, first as Flow), ...others];
      const runner = new StepRunner(node.definition, batch.stateOf(node.name), followers, batch);
      const result = await runner.run(withConcessions(node, given, batch) as Flow[]);
      batch.made.results.set(node, result);
      const flows: [Wire, Flow][] = [[node, result.output]];
      if (late) flows.push([late, result.late]);
      return { flows, dueAtMs: result.dueAtMs };
    },
  };
}
