import type { Transform } from "../operators/stateless/transform.js";
import type { Resource } from "../ports/sink.js";
import type { Node } from "./nodes.js";
import type { PipelineSettings } from "./options.js";
import type { Plan } from "./plan.js";
import { stagesOf } from "./stages.js";

/** A rule that puts a step of the engine's own among the user's. */
export interface Inserter {
  /** Names the steps that it inserts, and any state that they keep. */
  readonly kind: string;
  /** The step that is to run next after this node, on the node's output or on a sink's input. */
  after(node: Node, graph: readonly Node[]): Transform | undefined;
}

/** The planning pass: lets each rule insert its steps, and then cuts the graph into stages. */
export function planFrom(
  parts: {
    readonly name: string;
    readonly settings: PipelineSettings;
    readonly nodes: readonly Node[];
    readonly resources: readonly Resource[];
  },
  inserters: readonly Inserter[] = [],
): Plan {
  const nodes = inserters.reduce(withInserted, parts.nodes);
  return { ...parts, nodes, stages: stagesOf(nodes, parts.settings) };
}

/** The graph as the user wrote it, which is all that tells one deployment from another. */
export function writtenNodes(nodes: readonly Node[]): { name: string; inputs: string[] }[] {
  const written = (node: Node): Node => (isInserted(node) ? written(node.inputs[0] as Node) : node);
  return nodes
    .filter((node) => !isInserted(node))
    .map(({ name, inputs }) => ({ name, inputs: inputs.map((input) => written(input).name) }));
}

/** No name that a user can give starts with "$". */
function isInserted({ name }: Node): boolean {
  return name.startsWith("$");
}

function withInserted(graph: readonly Node[], inserter: Inserter): Node[] {
  const copies = new Map<Node, Node>();
  /** What those that read a node now read. */
  const outputs = new Map<Node, Node>();
  return graph.flatMap((node) => {
    // Late events leave a step by a way of their own, past anything that follows it.
    const from = node.kind === "late" ? copies : outputs;
    const copy = { ...node, inputs: node.inputs.map((input) => from.get(input) as Node) };
    const transform = inserter.after(node, graph);
    const name = `$${inserter.kind}/${node.kind}/${node.name}`;
    const inputs = copy.kind === "sink" ? copy.inputs : [copy];
    const inserted: Node | undefined = transform && {
      kind: "transform",
      name,
      inputs,
      shape: node.shape,
      transform,
    };
    copies.set(node, copy);
    outputs.set(node, inserted ?? copy);
    return inserted ? [copy, inserted] : [copy];
  });
}
