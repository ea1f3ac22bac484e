import { createBodyReader } from "../../formats/body.js";
import type { Transform } from "../../operators/stateless/transform.js";
import { eventWatch } from "../../pipeline/event-watch.js";
import { type Node, nodesOfKind, type SourceSettings } from "../../pipeline/nodes.js";
import type { Plan, Stage } from "../../pipeline/plan.js";
import { planFrom } from "../../pipeline/planner.js";
import { invalidUse } from "../input-files.js";
import type { MissingFields } from "./missing-fields.js";

/** A broken promise shows within the first keys, and memory must not grow with the rest. */
const MAX_KEYS_WATCHED = 100_000;

export interface PlanWatch {
  readonly partitions: number;
  readonly partitionKey: string | undefined;
  readonly missingFields: MissingFields | undefined;
  /** Hears each event time that a source reads. */
  onTime(source: SourceSettings, timeMs: number): void;
  onNotice(message: string): void;
}

/** A copy of the plan that takes every event of a file, waits for no clock, and keeps no history. */
export function planForFiles(plan: Plan, watch: PlanWatch): Plan {
  const settings: Plan["settings"] = {
    ...plan.settings,
    triggerIntervalMs: 0,
    log: "offsets",
    retentionMs: 0,
  };
  const checks = promiseChecks(plan, watch);
  const copies = new Map<Node, Node>();
  for (const node of plan.nodes) {
    const copy = { ...node, inputs: node.inputs.map((input) => copies.get(input) as Node) };
    if (copy.kind === "source") copy.source = sourceForFiles(copy.source, watch);
    if (copy.kind === "transform") copy.transform = checks.get(node) ?? copy.transform;
    if (copy.kind === "stateful" && node.kind === "stateful" && watch.missingFields) {
      copy.definition = watch.missingFields.definitionOf(node, plan);
    }
    copies.set(node, copy);
  }
  const named = new Set<string>();
  const changes = eventWatch((step, message) => {
    if (!named.has(step)) watch.onNotice(message);
    named.add(step);
  });
  const inserters = watch.missingFields ? [changes, watch.missingFields] : [changes];
  return planFrom({ ...plan, settings, nodes: [...copies.values()] }, inserters);
}

function sourceForFiles(source: SourceSettings, watch: PlanWatch): SourceSettings {
  // The file reader has already turned the text into UTF-8.
  const body = { ...source.readBody.options, encoding: undefined };
  return {
    ...source,
    start: "earliest",
    idleTimeoutMs: Infinity,
    readBody: createBodyReader(body, `eventHub("${source.hub}")`),
    readTime(value) {
      const timeMs = source.readTime(value);
      watch.onTime(source, timeMs);
      return timeMs;
    },
  };
}

/** For each step that relies on `partitioned: true`, its inputs with a check of that promise. */
function promiseChecks(plan: Plan, watch: PlanWatch): Map<Node, Transform> {
  const checks = new Map<Node, Transform>();
  for (const stage of plan.stages) {
    if ((stage.width ?? watch.partitions) === 1) continue;
    for (const step of nodesOfKind(stage.nodes, "stateful")) {
      if (stage.incoming.some((channel) => channel.step === step)) continue;
      const homes = new Map<string | undefined, string>();
      for (const input of nodesOfKind(step.inputs, "transform")) {
        const transform = checks.get(input) ?? input.transform;
        checks.set(input, async (flow, name, evaluation) => {
          const output = await transform(flow, name, evaluation);
          const { partition } = evaluation.batch;
          for (const { keyId } of output.items) {
            const home = homes.get(keyId);
            if (home === undefined && homes.size < MAX_KEYS_WATCHED) homes.set(keyId, partition);
            if ((home ?? partition) !== partition) throw brokenPromise(stage, step, watch);
          }
          return output;
        });
      }
    }
  }
  return checks;
}

function brokenPromise(stage: Stage, step: Node, { partitionKey }: PlanWatch): Error {
  const flag =
    partitionKey === undefined
      ? "Add --partition-key with the field that senders use as their partition key"
      : `--partition-key ${partitionKey} does not keep its keys together. Name the key's own field`;
  return invalidUse(
    `step "${step.name}" relies on partitioned: true, but one of its keys is on two partitions, ` +
      "so its results would be wrong. " +
      (stage.kind === "source" ? `${flag}, or remove` : "Remove") +
      " partitioned: true.",
  );
}
