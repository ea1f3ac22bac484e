import { hasCode, OnceflowError } from "../../errors.js";
import { readCheckpoint } from "../../log/checkpoint.js";
import { readHistory, retainedSegments } from "../../log/history.js";
import { indexOf, type ShardAddress, shardLabel, ShardPaths } from "../../log/paths.js";
import type { Head, SequenceRange } from "../../log/records.js";
import type { ShardState } from "../../log/shard-state.js";
import { decodeSnapshot } from "../../log/snapshot.js";
import type { BlobStore } from "../../ports/blob-store.js";
import type { HubEvent } from "../../ports/hub.js";

export interface LoggedEvents {
  readonly events: readonly HubEvent[];
  /** The shard's, once it had logged these events. */
  readonly head: Head;
  readonly lost?: SequenceRange | undefined;
  /** Whether clean-up has deleted the start of this log. */
  readonly isCleanedUp: boolean;
}

/** The raw events that a source shard's log still holds, in order. Some entries have none. */
export async function* loggedEvents(
  store: BlobStore,
  address: ShardAddress,
): AsyncGenerator<LoggedEvents> {
  const paths = new ShardPaths(address);
  const segments = await retainedSegments(store, paths);
  if (segments.length === 0 && (await store.stat(paths.checkpoint)) === undefined) return;
  const first = segments[0] ?? (await readCheckpoint(store, paths)).segment;
  const isCleanedUp = indexOf(first) > 0;

  // Events that waited for a trigger interval are in the snapshot, though their records are gone.
  const opening = await readSnapshot(store, paths, first);
  if (opening) yield { events: opening.waiting, head: opening.head, isCleanedUp };
  else if (segments.length === 0) {
    const { head } = await readCheckpoint(store, paths);
    yield { events: [], head: { ...head, position: head.evaluatedThrough }, isCleanedUp };
  }
  let waiting = opening?.waiting.length ?? (isCleanedUp ? Infinity : 0);
  for await (const { record } of readHistory(store, paths, segments)) {
    const events = "events" in record ? record.events : [];
    const batch = record.kind === "batch" ? record.batch : undefined;
    waiting += events.length;
    if (batch && batch.progress.events > waiting) throw onlyOffsets(address);
    if (batch) waiting = record.head.unfinished ? waiting - batch.progress.events : 0;
    yield { events, head: record.head, lost: batch?.lost, isCleanedUp };
  }
}

/** A replay needs no state, which makes it the repair for a damaged snapshot. */
async function readSnapshot(
  store: BlobStore,
  paths: ShardPaths,
  name: string,
): Promise<Pick<ShardState, "head" | "waiting"> | undefined> {
  const blob = await store.read(paths.snapshot(name));
  try {
    const state = blob && decodeSnapshot(name, blob.bytes, paths.snapshot(name));
    return state && { head: state.head, waiting: state.waiting };
  } catch (error) {
    if (!hasCode(error, "LOG_DAMAGED")) throw error;
    return undefined;
  }
}

function onlyOffsets(address: ShardAddress): OnceflowError {
  return new OnceflowError(
    "INVALID_INPUT",
    `${shardLabel(address)} logged only offsets, so there are no events to replay. Use ` +
      "`onceflow reset` to read what the hub still holds.",
  );
}
