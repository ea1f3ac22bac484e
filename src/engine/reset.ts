import { hasCode, OnceflowError } from "../errors.js";
import { type Manifest, readManifest, writeManifest } from "../log/manifest.js";
import { manifestPath, type ShardId, ShardPaths } from "../log/paths.js";
import { mapConcurrently } from "../values/concurrency.js";
import { hubOf, type PipelineContext, type ShardContext } from "./context.js";
import { neverRan, startOf } from "./deployment.js";
import { prepareGeneration, type Start } from "./generation.js";
import { Shard } from "./shard.js";

const SHARDS_AT_ONCE = 8;

export interface ResetOptions {
  /** Default: each source's own `start`. */
  readonly start?: Start | ((shard: ShardId) => Start | undefined) | undefined;
  /** Go on even if a last batch cannot be delivered. Its rows may then never reach their sinks. */
  readonly force?: boolean | undefined;
}

/** Ends a pipeline's generation and starts the next with empty state. It can be run again. */
export async function resetPipeline(
  context: PipelineContext,
  { start, force = false }: ResetOptions = {},
): Promise<Manifest> {
  const { store, plan, services } = context;
  const stored = await store.stat(manifestPath(plan.name));
  if (stored === undefined) throw neverRan(plan.name, plan.settings.container);
  const old = await readManifest(store, plan.name).catch(unlessDamaged);
  // A hub that is missing should be found out while the old generation can still run.
  for (const stage of plan.stages) await hubOf(context, stage).describe();

  const shards = (old?.stages ?? []).flatMap(({ name, partitions }) =>
    partitions.map((partition) => ({ stage: name, partition })),
  );
  await mapConcurrently(shards, SHARDS_AT_ONCE, async (id) => {
    const shard = new Shard(oldShardContext(context, old as Manifest, id), () => undefined);
    await shard.retire({ force }).catch(unlessDamaged);
  });

  const nowMs = services.clock.now();
  const before = old ?? { generation: 0, planVersion: 0 };
  const next = await prepareGeneration(context, before, (stage, partition) => {
    const chosen = typeof start === "function" ? start({ stage: stage.name, partition }) : start;
    return chosen ?? startOf(stage, nowMs);
  });
  const written = await writeManifest(store, plan.name, next, old?.etag ?? stored.etag);
  if (written || (await readManifest(store, plan.name))?.generation === next.generation)
    return next;
  throw new OnceflowError(
    "RESET_UNFINISHED",
    `the manifest of "${plan.name}" changed during the reset. Run \`onceflow reset\` again.`,
  );
}

/** Nobody can load a damaged log. A writer that has it cached reads the manifest within a minute. */
function unlessDamaged(error: unknown): undefined {
  if (!hasCode(error, "LOG_DAMAGED")) throw error;
}

/** The new code may lack the old stage. Retiring needs only the log and the sinks, not the stage. */
function oldShardContext(context: PipelineContext, old: Manifest, id: ShardId): ShardContext {
  const stage = context.plan.stages[0] as ShardContext["stage"];
  const address = { pipeline: context.plan.name, generation: old.generation, ...id };
  return { ...context, address, paths: new ShardPaths(address), stage, hub: hubOf(context, stage) };
}
