// What a sink's step must know of a stream that emits "complete".
import { shardLabel } from "../../log/paths.js";
import type { Item } from "../../operators/runtime/item.js";
import type { Node, SinkNode } from "../../pipeline/nodes.js";
import { kindOf } from "../../ports/sink.js";
import { keyIdOf } from "../../values/key.js";
import type { BatchRun } from "../batch/batch-run.js";
import type { ShardContext } from "../context.js";

/** Whether this batch made a whole result for the node, though later steps may have emptied it. */
export function hasWholeResult(node: Node, batch: BatchRun): boolean {
  if (node.shape.emit !== "complete") return false;
  if (node.kind !== "stateful") return hasWholeResult(node.inputs[0] as Node, batch);
  return (batch.made.results.get(node)?.output.items.length ?? 0) > 0;
}

interface SeenResult {
  readonly batchId: number;
  readonly names: readonly string[];
}

/** By process, then by shard and sink. Null once the warning has been given. */
const lastResults = new WeakMap<ShardContext["sinks"], Map<string, SeenResult | null>>();

/**
 * Tables only upsert a complete result, and get deletes only if the pipeline asks for changes. So
 * a row that leaves the result stays in the table, which must not pass in silence.
 */
export function warnOfStaleRows(
  { context: { sinks, address, services }, batch: { batchId } }: BatchRun,
  node: SinkNode,
  items: readonly Item[],
): void {
  if (!["table", "sql"].includes(kindOf(node.sink))) return;
  const results = lastResults.get(sinks) ?? new Map<string, SeenResult | null>();
  lastResults.set(sinks, results);
  const shard = shardLabel(address);
  const place = `${address.generation} ${shard} ${node.name}`;
  const before = results.get(place);
  if (before === null) return;
  const now = new Set(items.map(nameOf));
  // Another attempt at this batch may have taken more events, but it was never written.
  const hasLostRow = before && before.batchId < batchId && before.names.some((n) => !now.has(n));
  results.set(place, hasLostRow ? null : { batchId, names: [...now] });
  if (!hasLostRow) return;
  services.logger.warn(
    'A row has left a "complete" result, but stays in its table. Use emit: "changes" to delete it',
    { shard, sink: node.name },
  );
}

/** Rows that have lost their identities can only be counted. */
function nameOf({ identity }: Item, index: number): string {
  if (!identity) return String(index);
  return `${identity.windowEndMs} ${identity.branch} ${keyIdOf(identity.key)}`;
}
