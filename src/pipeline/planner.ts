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
  after?(node: Node, graph: readonly Node[]): Transform | undefined;
  /** The step that is to run on one input of this node, for this node alone. */
  before?(node: Node, input: Node): Transform | undefined;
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
    const added: Node[] = [];
    const insert = (name: string, input: Node, transform: Transform | undefined): Node => {
      if (transform === undefined) return input;
      const { shape } = input;
      added.push({
        kind: "transform",
        name: `$${inserter.kind}/${name}`,
        inputs: [input],
        shape,
        transform,
      });
      return added.at(-1) as Node;
    };
    // Late events leave a step by a way of their own, past anything that follows it.
    const from = node.kind === "late" ? copies : outputs;
    const inputs = node.inputs.map((input, port) =>
      insert(`${port}/${node.name}`, from.get(input) as Node, inserter.before?.(node, input)),
    );
    const copy = { ...node, inputs };
    added.push(copy);
    copies.set(node, copy);
    const read = copy.kind === "sink" ? (inputs[0] as Node) : copy;
    outputs.set(node, insert(`${node.kind}/${node.name}`, read, inserter.after?.(node, graph)));
    return added;
  });
}
