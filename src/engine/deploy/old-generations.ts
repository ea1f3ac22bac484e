import { deleteAll } from "../../log/clean-up.js";
import type { BlobInfo } from "../../ports/blob-store.js";
import type { PipelineContext } from "../context.js";
import { readStopMarker } from "./stop-marker.js";

/** A sink may share the container, and what it wrote is not ours to delete. */
const SHARD_BLOB =
  /^[^/]+\/(\d+)\/[^/]+\/[^/]+\/(?:checkpoint|claim|(?:log|snapshots|spill)\/[\w-]+)$/;

/** Deletes each earlier generation once the whole of it is past retention. */
export async function cleanUpOldGenerations(
  { store, plan, services }: PipelineContext,
  current: number,
): Promise<void> {
  const byGeneration = new Map<number, BlobInfo[]>();
  for await (const blob of store.list(`${plan.name}/`)) {
    // Generations are times, so they are listed in order, and the current one ends the search.
    if (blob.name.startsWith(`${plan.name}/${current}/`)) break;
    const generation = Number(SHARD_BLOB.exec(blob.name)?.[1]);
    if (!(generation < current)) continue;
    const blobs = byGeneration.get(generation) ?? [];
    blobs.push(blob);
    byGeneration.set(generation, blobs);
  }
  // A replay reads an earlier generation, however old that is.
  if (byGeneration.size === 0 || (await readStopMarker(store, plan.name))?.replay) return;
  const retainFromMs = services.clock.now() - plan.settings.retentionMs;
  for (const blobs of byGeneration.values()) {
    if (blobs.every((blob) => blob.modifiedAtMs <= retainFromMs)) await deleteAll(store, blobs);
  }
}
