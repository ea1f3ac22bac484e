import { hasCode, OnceflowError } from "../../errors.js";
import { type Manifest, readManifest, writeManifest } from "../../log/manifest.js";
import { manifestPath, type ShardId, ShardPaths } from "../../log/paths.js";
import type { Stage } from "../../pipeline/plan.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { hubOf, type PipelineContext, type ShardContext } from "../context.js";
import { neverRan, startOf } from "../deploy/deployment.js";
import { prepareGeneration, type Start } from "../deploy/generation.js";
import { Shard } from "../commit/shard.js";
import { readStopMarker, writeStopMarker } from "../deploy/stop-marker.js";

const SHARDS_AT_ONCE = 8;

export interface ResetOptions {
  /** Default: each source's own `start`. */
  readonly start?: Start | ((shard: ShardId) => Start | undefined) | undefined;
  /** Go on even if a last batch cannot be delivered. Its rows may then never reach their sinks. */
  readonly force?: boolean | undefined;
}

/** A generation whose logs take no more records. `manifest` is undefined if that was damaged. */
export interface Retired {
  readonly manifest: Manifest | undefined;
  readonly etag: string;
}

/** Ends a pipeline's generation and starts the next with empty state. It can be run again. */
export async function resetPipeline(
  context: PipelineContext,
  { start, force = false }: ResetOptions = {},
): Promise<Manifest> {
  const { store, plan } = context;
  const retired = await retireGeneration(context, force);
  // An unfinished replay must not carry on into a generation that starts somewhere else.
  const marker = await readStopMarker(store, plan.name).catch(unlessDamaged);
  if (marker?.replay) await writeStopMarker(store, plan.name, { stoppedAtMs: marker.stoppedAtMs });
  return startGeneration(context, retired, start);
}

/** Delivers each shard's last batch, and closes its log. */
export async function retireGeneration(context: PipelineContext, force: boolean): Promise<Retired> {
  const { store, plan } = context;
  const stored = await store.stat(manifestPath(plan.name));
  if (stored === undefined) throw neverRan(plan.name, plan.settings.container);
  const old = await readManifest(store, plan.name).catch(unlessDamaged);
  if (old) context.sinkNames.learn({ manifest: old, planVersion: old.planVersion });
  // A hub that is missing should be found out while the old generation can still run.
  for (const stage of plan.stages) await hubOf(context, stage).describe();

  const shards = (old?.stages ?? []).flatMap(({ name, partitions }) =>
    partitions.map((partition) => ({ stage: name, partition })),
  );
  await mapConcurrently(shards, SHARDS_AT_ONCE, async (id) => {
    const shard = new Shard(oldShardContext(context, old as Manifest, id), () => undefined);
    await shard.retire({ force }).catch(unlessDamaged).catch(unfinished);
  });
  return { manifest: old, etag: old?.etag ?? stored.etag };
}

export async function startGeneration(
  context: PipelineContext,
  retired: Retired,
  start: ResetOptions["start"],
): Promise<Manifest> {
  const { store, plan, services } = context;
  const before = retired.manifest ?? { generation: 0, planVersion: 0 };
  const next = await prepareGeneration(context, before, startsFor(start, services.clock.now()));
  const written = await writeManifest(store, plan.name, next, retired.etag);
  // A conflict may be with our own request, repeated.
  const found = written ?? (await readManifest(store, plan.name));
  if (found?.generation === next.generation) return next;
  throw new OnceflowError(
    "RESET_UNFINISHED",
    `the manifest of "${plan.name}" changed meanwhile. Run the same command again.`,
  );
}

export function startsFor(
  start: ResetOptions["start"],
  nowMs: number,
): (stage: Stage, partition: string) => Start {
  return (stage, partition) => {
    const chosen = typeof start === "function" ? start({ stage: stage.name, partition }) : start;
    return chosen ?? startOf(stage, nowMs);
  };
}

/** Other shards may be closed already, so the pipeline cannot simply be left to run. */
function unfinished(cause: unknown): never {
  if (!hasCode(cause, "SINK_FAILED", "PLAN_CHANGED")) throw cause;
  throw new OnceflowError(
    "RESET_UNFINISHED",
    `a last batch could not be delivered (${cause.message}) Run the same command again once it ` +
      "can be, or add --force to give up its rows.",
    { cause },
  );
}

/** Nobody can load a damaged log. A writer that has it cached reads the manifest within a minute. */
export function unlessDamaged(error: unknown): undefined {
  if (!hasCode(error, "LOG_DAMAGED")) throw error;
}

/** The new code may lack the old stage. Retiring needs only the log and the sinks, not the stage. */
function oldShardContext(context: PipelineContext, old: Manifest, id: ShardId): ShardContext {
  const stage = context.plan.stages[0] as ShardContext["stage"];
  const address = { pipeline: context.plan.name, generation: old.generation, ...id };
  const paths = new ShardPaths(address);
  // A reset waits for no writer: it delivers the last batch itself, whoever has claimed that.
  return { ...context, claims: "off", address, paths, stage, hub: hubOf(context, stage) };
}
