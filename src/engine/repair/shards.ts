import type { PipelineContext } from "../context.js";
import { neverRan } from "../deploy/deployment.js";
import { isSamePlan, outlineOf, planChanged } from "../deploy/outline.js";
import { OnceflowError } from "../../errors.js";
import { type Manifest, readManifest, type StoredManifest } from "../../log/manifest.js";
import { type ShardAddress, type ShardId, shardName, ShardPaths } from "../../log/paths.js";
import { ShardLog } from "../../log/shard-log.js";

export const SHARDS_AT_ONCE = 8;

/** Commands that only read go by this, so they also work with a file that is not deployed. */
export async function deployedManifest({ store, plan }: PipelineContext): Promise<StoredManifest> {
  const manifest = await readManifest(store, plan.name);
  if (manifest === undefined) throw neverRan(plan.name, plan.settings.container);
  return manifest;
}

export function isDeployed({ plan }: PipelineContext, manifest: Manifest): boolean {
  return isSamePlan(manifest, outlineOf(plan));
}

/** Commands that append batches run the file's own steps, so those must be the deployed ones. */
export async function checkDeployed(context: PipelineContext): Promise<StoredManifest> {
  const manifest = await deployedManifest(context);
  if (isDeployed(context, manifest)) return manifest;
  const advice = "Deploy it first, or use the deployed version.";
  throw planChanged(context.plan, `this file's steps differ from the deployed code's. ${advice}`);
}

/** `selector` is a stage, or a stage and a partition. */
export function isSelected(shard: ShardId, selector: string | undefined): boolean {
  return selector === undefined || selector === shard.stage || selector === shardName(shard);
}

export function shardsIn(
  { plan }: PipelineContext,
  { generation, stages }: Pick<Manifest, "generation" | "stages">,
  selector?: string,
): ShardAddress[] {
  const selected = stages
    .flatMap(({ name: stage, partitions }) =>
      partitions.map((partition) => ({ pipeline: plan.name, generation, stage, partition })),
    )
    .filter((shard) => isSelected(shard, selector));
  if (selected.length > 0) return selected;
  const known = stages.map(({ name, partitions }) => {
    const ends = new Set([partitions[0], partitions.at(-1)]);
    return [...ends].map((partition) => `${name}/${partition}`).join(" to ");
  });
  throw new OnceflowError(
    "INVALID_INPUT",
    `pipeline "${plan.name}" has no shard "${selector}". It has ${known.join(", and ")}.`,
  );
}

export function loadShard(
  { store, limits }: PipelineContext,
  address: ShardAddress,
): Promise<ShardLog> {
  return ShardLog.load(store, new ShardPaths(address), limits);
}
