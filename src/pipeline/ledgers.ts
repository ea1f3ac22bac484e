// The planning rule that puts a ledger before each sink or stateful step that takes changes.
import type { PlanOutline } from "../log/manifest.js";
import { ledger } from "../operators/changes/ledger.js";
import { type Node, nodesOfKind, type StatefulNode } from "./nodes.js";
import type { Inserter } from "./planner.js";

type LedgerOutline = NonNullable<PlanOutline["ledgers"]>[number];

type Owner = Pick<LedgerOutline, "consumer" | "port">;

const KIND = "ledger";

export const LEDGERS: Inserter = {
  kind: KIND,
  before(node, input) {
    if (!isConsumer(node) || input.shape.emit !== "changes") return undefined;
    const makers = makersOf(input).map(({ name }) => name);
    return ledger(makers, node.kind === "sink" ? "sink" : "step");
  },
};

/** The stateful steps whose results a `changes` stream carries. */
export function makersOf(node: Node): StatefulNode[] {
  return node.kind === "stateful" ? [node] : [...new Set(node.inputs.flatMap(makersOf))];
}

/** Whether each row of a `changes` stream stops changing once the watermark has passed it. */
export function settles(node: Node): boolean {
  return makersOf(node).every(({ definition }) => definition.settlesAfterMs !== undefined);
}

export function ledgersIn(nodes: readonly Node[]): LedgerOutline[] {
  return nodesOfKind(nodes, "transform").flatMap((node) => {
    const owner = ownerOfLedger(node.name);
    return owner
      ? { ...owner, makers: makersOf(node).map(({ name }) => name), ways: waysTo(node) }
      : [];
  });
}

function waysTo(node: Node): LedgerOutline["ways"] {
  if (node.kind === "stateful") return [["", node.name]];
  return node.inputs.flatMap((input, port) =>
    waysTo(input).map(
      ([way, maker]) => [node.kind === "union" ? `${way}.${port}` : way, maker] as const,
    ),
  );
}

export function ledgerName({ consumer, port }: Owner): string {
  return `$${KIND}/${port}/${consumer}`;
}

export function ownerOfLedger(name: string): Owner | undefined {
  const [, port, consumer] = /^\$ledger\/(\d+)\/(.+)$/s.exec(name) ?? [];
  return consumer === undefined ? undefined : { consumer, port: Number(port) };
}

function isConsumer({ kind }: Node): boolean {
  return kind === "sink" || kind === "stateful";
}
