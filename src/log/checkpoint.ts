import type { BlobStore } from "../ports/blob-store.js";
import { type Codec, decodeFrame, encodeFrame } from "./codec.js";
import { damaged } from "./frame.js";
import { indexOf, type ShardPaths } from "./paths.js";
import type { Head } from "./records.js";
import {
  fromStoredHead,
  headVersionOf,
  NEWEST_HEAD_VERSION,
  type StoredHead,
  toStoredHead,
} from "./stored-head.js";

/** Where loading starts. It may trail the log, whose seals lead on from it. */
export interface Checkpoint {
  /** The name of a segment and its snapshot. */
  readonly segment: string;
  /** The snapshot's head, which is the shard's while the segment is empty. */
  readonly head: Head;
}

const CHECKPOINT: Codec<Checkpoint, { readonly segment: string; readonly head: StoredHead }> = {
  kind: "checkpoint",
  newestVersion: NEWEST_HEAD_VERSION,
  versionFor: ({ head }) => headVersionOf(head),
  encode: ({ segment, head }, version) => ({ segment, head: toStoredHead(head, version) }),
  decode: ({ segment, head }, version) => ({ segment, head: fromStoredHead(head, version) }),
};

export async function readCheckpoint(
  store: BlobStore,
  paths: ShardPaths,
): Promise<Checkpoint & { readonly etag: string }> {
  const blob = await store.read(paths.checkpoint);
  // Checkpoints are created before the manifest that lists them, so this is never a new shard.
  if (blob === undefined) throw damaged(paths.checkpoint, "is missing");
  const checkpoint = decodeFrame(blob.bytes, CHECKPOINT, paths.checkpoint);
  return { ...checkpoint, etag: blob.etag };
}

/**
 * Whoever comes first wins; the others' shards are equally good starts, and are cleaned up. Gives
 * the winner's head.
 */
export async function createCheckpoint(
  store: BlobStore,
  paths: ShardPaths,
  checkpoint: Checkpoint,
): Promise<Head> {
  const { kind } = await store.create(paths.checkpoint, encodeFrame(CHECKPOINT, checkpoint));
  const theirs = kind === "conflict" ? await store.read(paths.checkpoint) : undefined;
  return (theirs ? decodeFrame(theirs.bytes, CHECKPOINT, paths.checkpoint) : checkpoint).head;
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
  const bytes = encodeFrame(CHECKPOINT, checkpoint);
  const outcome = await store.replace(paths.checkpoint, bytes, current.etag);
  return indexOf(outcome.kind === "written" ? checkpoint.segment : current.segment);
}
