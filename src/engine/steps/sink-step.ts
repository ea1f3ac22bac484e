import { withTimeLimit } from "../../async/time-limit.js";
import { isPermanent, messageOf, Refusal } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import type { Evaluation } from "../../operators/runtime/evaluation.js";
import type { Flow } from "../../operators/runtime/flow.js";
import type { Item } from "../../operators/runtime/item.js";
import type { SinkNode } from "../../pipeline/nodes.js";
import { kindOf, type SinkRow } from "../../ports/sink.js";
import { pack } from "../../values/pack.js";
import { shortLived } from "../../speed/short-lived.js";
import type { ShardContext } from "../context.js";
import { sinkFailure } from "../delivery/sink-writers.js";
import type { Step } from "./step.js";
import { hasWholeResult, warnOfStaleRows } from "./whole-result.js";

export function sinkStep(node: SinkNode): Step {
  return {
    name: node.name,
    node,
    inputs: node.inputs,
    async run([input], batch) {
      const { items } = batch.withRedriven(node, input as Flow);
      const isWhole = hasWholeResult(node, batch);
      if (isWhole) warnOfStaleRows(batch, node, items);
      if (items.length === 0 && !(isWhole && node.sink.takesEmptyResults)) return {};
      const { payload, rows } = await prepareOutput(batch.context, node, items, batch);
      if (payload) batch.made.outputs.push({ sink: node.name, kind: kindOf(node.sink), payload });
      batch.made.rowsBySink.push([node.name, rows]);
      return {};
    },
  };
}

interface PreparedOutput {
  /** Undefined if the sink has nothing to write. */
  readonly payload: Uint8Array | undefined;
  readonly rows: number;
}

/** Has a sink fix what it will write. It is packed at once, so that nothing can change it later. */
async function prepareOutput(
  { sinks, address, plan, services }: ShardContext,
  node: SinkNode,
  items: readonly Item[],
  evaluation: Evaluation,
): Promise<PreparedOutput> {
  const rows = items.map(({ value, uid, timeMs, identity, change }) =>
    change
      ? { value, uid, timeMs, identity, isDelete: change.isDelete, previous: change.previous }
      : shortLived({ value, uid, timeMs, identity }),
  );
  const reasons = new Map<string, string>();
  const refuse = (row: SinkRow<unknown>, reason: string): void => void reasons.set(row.uid, reason);
  let prepared: unknown;
  try {
    const batch = { sink: node.name, refuse, ...evaluation.batch };
    prepared = await withTimeLimit(
      services.clock,
      plan.settings.sinkTimeoutMs,
      "preparing the rows",
      () => sinks.of(node).prepare(rows, batch),
    );
  } catch (error) {
    if (!isPermanent(error)) throw sinkFailure(shardLabel(address), node.name, error);
    for (const row of rows) refuse(row, messageOf(error));
  }
  for (const item of reasons.size > 0 ? items : []) {
    const reason = reasons.get(item.uid);
    if (reason !== undefined)
      evaluation.refuse(node.name, item, new Refusal("ROW_REFUSED", reason));
  }
  const what = `the output of sink "${node.name}"`;
  const payload = prepared === undefined ? undefined : pack(prepared, what);
  return { payload, rows: items.length - reasons.size };
}
