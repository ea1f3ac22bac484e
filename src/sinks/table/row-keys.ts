import { invariant, messageOf } from "../../errors.js";
import type { BatchInfo, RowIdentity, SinkRow } from "../../ports/sink.js";
import type { TableRow } from "../../ports/table-store.js";
import { keyIdOf, type Key } from "../../values/key.js";
import { isoText } from "../../speed/memo.js";
import { encodeValue } from "../../values/storable.js";
import { windowText } from "../changes.js";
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
  if (row.identity ?? callbacks.rowKey) return resultKeysOf(row.value, row.identity, callbacks);
  const partitionKey = chosenKey("partitionKey", callbacks, row.value);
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

/** The keys of a row that can change: one that has an identity, or a `rowKey`. */
export function resultKeysOf<T>(
  value: T,
  identity: RowIdentity | undefined,
  callbacks: KeyCallbacks<T>,
): RowKeys {
  const chosen = chosenKey("partitionKey", callbacks, value);
  const rowKey = chosenKey("rowKey", callbacks, value);
  const window = identity && windowText(identity);
  const partitionKey = chosen ?? window ?? ONLY_PARTITION;
  if (rowKey !== undefined) return { partitionKey, rowKey, keyed: true };
  invariant(identity !== undefined, "a row with no rowKey has an identity");
  const id = keyIdOf(identity.key);
  // The user's partition key need not tell windows apart, so then the row key must.
  const fullId = window && chosen !== undefined ? `${window}|${id}` : id;
  return { partitionKey, rowKey: escapeKey(fullId, identity.branch), keyed: true };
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
