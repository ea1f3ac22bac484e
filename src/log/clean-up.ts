import type { BlobInfo, BlobStore } from "../ports/blob-store.js";
import { mapConcurrently } from "../async/concurrency.js";
import { indexOf, type ShardPaths } from "./paths.js";

const DELETES_AT_ONCE = 8;

/** Deletes a shard's blobs that are both below a checkpoint and past retention. */
export async function cleanUp(
  store: BlobStore,
  paths: ShardPaths,
  { checkpointIndex, retainFromMs }: { checkpointIndex: number; retainFromMs: number },
): Promise<void> {
  const below: BlobInfo[] = [];
  for await (const blob of store.list(paths.prefix)) {
    if (indexOf(blob.name) < checkpointIndex) below.push(blob);
  }
  // A segment is readable only with its snapshot and spills, so whole indexes go, oldest first.
  const keepFromIndex = below
    .filter((blob) => blob.modifiedAtMs > retainFromMs)
    .reduce((least, blob) => Math.min(least, indexOf(blob.name)), checkpointIndex);
  const expired = below
    .filter((blob) => indexOf(blob.name) < keepFromIndex)
    .sort((a, b) => indexOf(a.name) - indexOf(b.name));
  await deleteAll(store, expired);
}

export async function deleteAll(store: BlobStore, blobs: readonly BlobInfo[]): Promise<void> {
  await mapConcurrently(blobs, DELETES_AT_ONCE, (blob) => store.delete(blob.name));
}
