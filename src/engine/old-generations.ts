import { deleteAll } from "../log/clean-up.js";
import type { BlobInfo } from "../ports/blob-store.js";
import type { PipelineContext } from "./context.js";

/** Deletes each earlier generation once the whole of it is past retention. */
export async function cleanUpOldGenerations(
  { store, plan, services }: PipelineContext,
  current: number,
): Promise<void> {
  const byGeneration = new Map<number, BlobInfo[]>();
  for await (const blob of store.list(`${plan.name}/`)) {
    const generation = Number(blob.name.split("/")[1]);
    // Generations are times, so they are listed in order, and before every other name.
    if (!(generation < current)) break;
    const blobs = byGeneration.get(generation) ?? [];
    blobs.push(blob);
    byGeneration.set(generation, blobs);
  }
  const retainFromMs = services.clock.now() - plan.settings.retentionMs;
  for (const blobs of byGeneration.values()) {
    if (blobs.every((blob) => blob.modifiedAtMs <= retainFromMs)) await deleteAll(store, blobs);
  }
}
