import type { Flow } from "../../operators/runtime/flow.js";
import type { Stage } from "../../pipeline/plan.js";
import { readChunks } from "../shuffle/input.js";
import { packChunks } from "../shuffle/output.js";
import type { Step } from "./step.js";

export const receiveStep: Step = {
  name: "$input",
  inputs: [],
  async run(_, batch) {
    const { context, input, made } = batch;
    const state = batch.stateOf("$input");
    const nowMs = batch.batch.batchTimeMs;
    const offer = { ...input, events: batch.eventsOnOffer, maxRecords: batch.bounds.records };
    made.shuffled = readChunks(context, input.manifest, state, offer, batch, nowMs);
    batch.take(made.shuffled.taken);
    made.arrivals.push(...made.shuffled.flows.values());
    await batch.takeBackLetters();
    return { flows: made.shuffled.flows };
  },
};

export function sendStep({ outgoing }: Stage): Step {
  const inputs = [...new Set(outgoing.map(({ from }) => from))];
  return {
    name: "$shuffle",
    inputs,
    run(given, batch) {
      const { context, head, made } = batch;
      const flows = new Map(inputs.map((node, port) => [node, given[port] as Flow]));
      const records = made.arrivals.reduce((sum, { items }) => sum + items.length, 0);
      const departure = { manifest: batch.input.manifest, head, flows, records };
      made.sent = packChunks(context, batch.stateOf("$shuffle"), departure, batch);
      return {};
    },
  };
}
