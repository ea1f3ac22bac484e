import type { SourceNode } from "../../pipeline/nodes.js";
import { readSource } from "../batch/source-input.js";
import type { Step } from "./step.js";

export function sourceStep(node: SourceNode): Step {
  return {
    name: "$input",
    inputs: [],
    async run(_, batch) {
      const state = batch.stateOf("$input");
      await batch.takeBackLetters();
      const events = { ...batch.input, startAtMs: batch.head.startAtMs };
      const source = (batch.made.source = await readSource(node.source, state, events, batch));
      batch.made.arrivals.push(source.flow);
      return { flows: [[node, batch.withRedriven(node, source.flow)]] };
    },
  };
}
