import type { BlobStore } from "../ports/blob-store.js";
import { damaged, decodeFrame, encodeFrame } from "./frame.js";
import { indexOf, type ShardPaths } from "./paths.js";
import type { Head } from "./records.js";

/** Where loading starts. It may trail the log, whose seals lead on from it. */
export interface Checkpoint {
  /** The name of a segment and its snapshot. */
  readonly segment: string;
  /** The snapshot's head, which is the shard's while the segment is empty. */
  readonly head: Head;
}

export async function readCheckpoint(
  store: BlobStore,
  paths: ShardPaths,
): Promise<Checkpoint & { readonly etag: string }> {
  const blob = await store.read(paths.checkpoint);
  // Checkpoints are created before the manifest that lists them, so this is never a new shard.
  if (blob === undefined) throw damaged(paths.checkpoint, "is missing");
  const checkpoint = decodeFrame<Checkpoint>(blob.bytes, "checkpoint", paths.checkpoint);
  return { ...checkpoint, etag: blob.etag };
}

/** Whoever comes first wins; the others' shards are equally good starts, and are cleaned up. */
export async function createCheckpoint(
  store: BlobStore,
  paths: ShardPaths,
  checkpoint: Checkpoint,
): Promise<void> {
  await store.create(paths.checkpoint, encodeFrame("checkpoint", checkpoint));
}

/**
 * Moves the checkpoint forwards, never back. Returns the index of a checkpoint that we have read
 * or written, since only such an index says what is safe to delete.
 */
export async function advanceCheckpoint(
  store: BlobStore,
  paths: ShardPaths,
  checkpoint: Checkpoint,
): Promise<number> {
  const current = await readCheckpoint(store, paths);
  if (indexOf(current.segment) >= indexOf(checkpoint.segment)) return indexOf(current.segment);
  const bytes = encodeFrame("checkpoint", checkpoint);
  const outcome = await store.replace(paths.checkpoint, bytes, current.etag);
  return indexOf(outcome.kind === "written" ? checkpoint.segment : current.segment);
}
