// Under "changes", one result can take a destination's key before another has left it, since
// shards go at their own pace. Deleting by key alone would then lose a row:
//
//   1. Result B takes the key from A.
//   2. A's shard, which is behind, updates A's row.
//   3. A's shard deletes it, and B's row is gone.
//
// So a key keeps all the results that hold it. It shows the last, and is deleted with the last.
import { createHash } from "node:crypto";
import type { Logger } from "../ports/services.js";
import type { SinkRow } from "../ports/sink.js";
import { resultIdOf } from "./changes.js";

/** How many rows a key keeps behind the one that it shows. */
export const MAX_HIDDEN_ROWS = 8;

/** Stands for the result of a row that was written before its stream emitted changes. */
export const UNKNOWN_RESULT = "";

/** This is stored in destinations. A key's holders are listed as they were written, oldest first. */
export type Holder<Row> = readonly [shard: string, result: string, row: Row];

export function resultHashOf(row: SinkRow<unknown>): string {
  return createHash("sha256").update(resultIdOf(row)).digest("base64url").slice(0, 22);
}

export function without<Row>(
  holders: readonly Holder<Row>[],
  shard: string,
  result: string,
): Holder<Row>[] {
  return holders.filter(([s, r]) => s !== shard || (r !== result && r !== UNKNOWN_RESULT));
}

/** Another shard that holds the very same result. That is no handover: each has only a part of it. */
export function rivalOf(
  holders: readonly Holder<unknown>[],
  shard: string,
  result: string,
): string | undefined {
  return holders.find(([s, r]) => s !== shard && r === result)?.[0];
}

export function onePartitionAdvice(sink: string): string {
  return (
    "Each key must come from one partition. For the newest event of each key, write " +
    `keyBy(id).latest(name).to(${sink}(...)): keyBy alone moves no event. Otherwise use keyBy ` +
    "without `partitioned: true`, or choose keys that differ between partitions"
  );
}

/** Gives the function to call when a key cannot keep all its hidden rows. It warns once. */
export function crowdWarning(context: { readonly logger?: Logger }, sink: string): () => void {
  let hasWarned = false;
  return () => {
    if (hasWarned) return;
    hasWarned = true;
    context.logger?.warn(
      "More results share one key than the sink can keep, so the oldest will not come back " +
        "when the others are deleted. Give each result a key of its own",
      { sink },
    );
  };
}
