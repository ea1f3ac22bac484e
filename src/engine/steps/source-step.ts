import type { SourceNode } from "../../pipeline/nodes.js";
import { readSource } from "../batch/source-input.js";
import type { Step } from "./step.js";

export function sourceStep(node: SourceNode): Step {
  return {
    name: "$input",
    node,
    inputs: [],
    async run(_, batch) {
      const state = batch.stateOf("$input");
      const taken = batch.eventsOnOffer.slice(0, batch.bounds.records);
      const count = taken.length;
      batch.take({ events: count, hasBegunNext: false, records: count, lastSlot: count });
      await batch.takeBackLetters();
      const isEndOfInput = batch.input.isEndOfInput && !batch.isCut;
      const events = { events: taken, isEndOfInput, startAtMs: batch.head.startAtMs };
      const source = (batch.made.source = await readSource(node.source, state, events, batch));
      batch.made.arrivals.push(source.flow);
      return { flows: [[node, batch.withRedriven(node, source.flow)]] };
    },
  };
}
