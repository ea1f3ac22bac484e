import type { PipelineContext } from "../context.js";
import { listDeadLetters } from "../dead-letters/reentry.js";
import { readStopMarker } from "../deploy/stop-marker.js";
import { readManifest } from "../../log/manifest.js";
import type { ShardAddress } from "../../log/paths.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { Findings } from "./findings.js";
import { deployedManifest, shardsIn } from "./shards.js";
import { verifyShard } from "./verify-shard.js";

/** Each shard holds two copies of its state while a snapshot is compared. */
const SHARDS_AT_ONCE = 2;

/** Checks all that the current generation has stored, and every dead letter. It only reads. */
export async function verify(context: PipelineContext): Promise<Findings> {
  const { store, plan } = context;
  const findings = new Findings();
  const manifest = await findings.attempt(() => deployedManifest(context));
  const shards = manifest ? shardsIn(context, manifest) : await newestShards(context);
  await mapConcurrently(shards, SHARDS_AT_ONCE, (shard) => verifyShard(context, shard, findings));

  const unstored = findings.loggedLetterPaths;
  for await (const { path } of listDeadLetters(store, plan.name, "", (e) => findings.add(e))) {
    findings.checked.deadLetters++;
    unstored.delete(path);
  }
  for (const path of unstored) {
    // Deleting their blobs is how dead letters are put away, so this is no damage.
    if (!(await store.stat(path))) findings.notes.push(`${path} has been deleted.`);
  }
  const marker = await findings.attempt(() => readStopMarker(store, plan.name));
  if (marker?.replay) findings.notes.push("A replay is under way, or was cut short.");

  // A reset closes the logs and may delete them, which must not pass for damage.
  const isOutdated =
    manifest !== undefined &&
    findings.problems.length > 0 &&
    (await readManifest(store, plan.name))?.generation !== manifest.generation;
  return isOutdated ? verify(context) : findings;
}

/** With the manifest damaged, the blobs themselves say which shards there are. */
async function newestShards({ store, plan }: PipelineContext): Promise<ShardAddress[]> {
  const shards: ShardAddress[] = [];
  for await (const { name } of store.list(`${plan.name}/`)) {
    const [, generation, stage, partition] =
      /\/(\d+)\/([^/]+)\/([^/]+)\/checkpoint$/.exec(name) ?? [];
    if (stage === undefined || partition === undefined) continue;
    const id = { stage, partition: decodeURIComponent(partition) };
    shards.push({ pipeline: plan.name, generation: Number(generation), ...id });
  }
  const newest = shards.reduce((most, { generation }) => Math.max(most, generation), 0);
  return shards.filter(({ generation }) => generation === newest);
}
