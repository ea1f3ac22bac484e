import { invalidPipeline, invariant } from "../errors.js";
import { checkName } from "../options/checks.js";
import { hubNameOf } from "./namesakes.js";
import { type Node, nodesOfKind, type StatefulNode } from "./nodes.js";
import type { PipelineSettings } from "./options.js";
import type { Channel, Stage } from "./plan.js";

/** Where a node's records are. */
interface Placement {
  /** More than one after a `union` of streams from different stages. */
  readonly stages: readonly string[];
  /** The number of the last shuffle behind them, or 0. */
  readonly depth: number;
  /** Why all of a key's records are on one partition, if they are. */
  readonly together: "promised" | "hashed" | undefined;
}

const shuffleName = (depth: number): string => `shuffle-${depth}`;

/**
 * Cuts the graph into stages. All shuffles at one depth share a stage and a hub, so a pipeline
 * needs few hubs, and adding a step with a key of its own seldom changes the stages.
 */
export function stagesOf(nodes: readonly Node[], settings: PipelineSettings): Stage[] {
  const placements = new Map<Node, Placement>();
  const channels: Channel[] = [];
  for (const node of nodes) {
    const inputs = node.inputs.map((input) => placements.get(input) as Placement);
    placements.set(
      node,
      node.kind === "stateful" ? placeStep(node, inputs, channels) : placeStateless(node, inputs),
    );
  }

  const contentOf = (name: string): Pick<Stage, "name" | "nodes" | "incoming" | "outgoing"> => ({
    name,
    nodes: nodes.filter((node) => placements.get(node)?.stages.includes(name)),
    incoming: channels.filter((channel) => channel.toStage === name),
    outgoing: channels.filter((channel) => channel.fromStages.includes(name)),
  });
  const sources = nodesOfKind(nodes, "source").map(({ source }): Stage => {
    const { connection, consumerGroup, fetchConsumerGroup } = source;
    const hub = hubNameOf(source.hub);
    if (/^shuffle-\d+$/i.test(hub)) {
      throw invalidPipeline(`eventHub("${hub}")`, "that name is kept for shuffle stages.");
    }
    const input = { hub, connection, consumerGroup, fetchConsumerGroup };
    return { kind: "source", ...input, ...contentOf(source.hub) };
  });
  const depth = Math.max(...[...placements.values()].map((placement) => placement.depth));
  const shuffles = Array.from({ length: depth }, (_, index): Stage => {
    const { hubPrefix, connection, fetchConsumerGroup, partitions } = settings.shuffle;
    const name = shuffleName(index + 1);
    const hub = checkName(`${hubPrefix}-${name}`, "hub", "shuffle.hubPrefix");
    const input = { hub, connection, consumerGroup: "$Default", fetchConsumerGroup };
    return { kind: "shuffle", width: partitions, ...input, ...contentOf(name) };
  });
  return [...sources, ...shuffles];
}

function placeStateless(node: Node, inputs: readonly Placement[]): Placement {
  if (node.kind === "source") return { stages: [node.source.hub], depth: 0, together: undefined };
  if (node.kind === "union") {
    const stages = [...new Set(inputs.flatMap((input) => input.stages))];
    return { stages, depth: Math.max(...inputs.map((input) => input.depth)), together: undefined };
  }
  const [input] = inputs;
  invariant(input, "only a source has no input");
  if (node.kind !== "transform" || node.partitioned === undefined) return input;
  // No promise can put two hubs' records on one partition.
  const isPromised = node.partitioned && input.stages.length === 1;
  return { ...input, together: isPromised ? "promised" : undefined };
}

function placeStep(step: StatefulNode, inputs: Placement[], channels: Channel[]): Placement {
  const [first] = inputs;
  invariant(first, "a stateful step has an input");
  const isLocal = (input: Placement): boolean =>
    input.together === "promised" && input.stages[0] === first.stages[0];
  if (inputs.every(isLocal)) return first;

  const depth = Math.max(...inputs.map((i) => (i.together === "hashed" ? i.depth : i.depth + 1)));
  const toStage = shuffleName(depth);
  inputs.forEach((input, port) => {
    if (input.together === "hashed" && input.depth === depth) return;
    const from = step.inputs[port] as Node;
    channels.push({ step, port, from, fromStages: input.stages, toStage });
  });
  return { stages: [toStage], depth, together: "hashed" };
}
