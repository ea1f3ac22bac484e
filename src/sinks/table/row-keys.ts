import { messageOf } from "../../errors.js";
import type { BatchInfo, RowIdentity, SinkRow } from "../../ports/sink.js";
import type { TableRow } from "../../ports/table-store.js";
import { keyIdOf, type Key } from "../../values/key.js";
import { isoText } from "../../speed/memo.js";
import { encodeValue } from "../../values/storable.js";
import { digest, escapeKey } from "./key-text.js";

/** It cannot depend on the shard: two shards with one key must meet, so that we can tell. */
const ONLY_PARTITION = "all";

export interface KeyCallbacks<T> {
  readonly partitionKey: ((row: T) => Key) | undefined;
  readonly rowKey: ((row: T) => Key) | undefined;
}

/** Escaped, but not yet shortened. */
export interface RowKeys {
  readonly partitionKey: string;
  readonly rowKey: string;
  /** Whether a later batch can write other content under these keys. */
  readonly keyed: boolean;
}

export function keysOf<T>(
  row: SinkRow<T>,
  cells: TableRow["cells"],
  batch: BatchInfo,
  callbacks: KeyCallbacks<T>,
): RowKeys {
  const partitionKey = chosenKey("partitionKey", callbacks, row.value);
  const rowKey = chosenKey("rowKey", callbacks, row.value);
  const window = row.identity && windowText(row.identity);
  if (rowKey !== undefined) {
    return { partitionKey: partitionKey ?? window ?? ONLY_PARTITION, rowKey, keyed: true };
  }
  if (row.identity) {
    const id = keyIdOf(row.identity.key);
    // The user's partition key need not tell windows apart, so then the row key must.
    const fullId = window && partitionKey !== undefined ? `${window}|${id}` : id;
    return {
      partitionKey: partitionKey ?? window ?? ONLY_PARTITION,
      rowKey: escapeKey(fullId, row.identity.branch),
      keyed: true,
    };
  }
  // A uid comes round again when its hub is recreated, perhaps even with the same event time. With
  // the content's hash, one key always has one content, which is what makes a blind upsert safe.
  const time = isoText(row.timeMs);
  const hash = digest(encodeValue(cells, "the row"), 16);
  return {
    partitionKey: partitionKey ?? escapeKey(`${time.split("T")[0]}|${batch.partition}`),
    rowKey: escapeKey(`${time}|${batch.pipeline}|${row.uid}|${hash}`),
    keyed: false,
  };
}

function chosenKey<T>(
  option: keyof KeyCallbacks<T>,
  callbacks: KeyCallbacks<T>,
  value: T,
): string | undefined {
  const callback = callbacks[option];
  try {
    return callback && escapeKey(keyIdOf(callback(value)));
  } catch (error) {
    throw new Error(`${option} failed: ${messageOf(error)}`, { cause: error });
  }
}

/** Both bounds, since sessions and windows of two sizes can share a start. */
function windowText({ windowStartMs, windowEndMs }: RowIdentity): string | undefined {
  if (windowStartMs === undefined) return undefined;
  return `${isoText(windowStartMs)}|${isoText(windowEndMs ?? windowStartMs)}`;
}
