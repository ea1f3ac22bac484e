import { hasCode, OnceflowError } from "../../errors.js";
import { damaged } from "../../log/frame.js";
import { type Manifest, readManifest, stageIn } from "../../log/manifest.js";
import { type ShardAddress, type ShardId, shardLabel } from "../../log/paths.js";
import type { Head } from "../../log/records.js";
import { readTail } from "../../log/tail.js";
import type { Plan } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import type { HubEvent } from "../../ports/hub.js";
import type { Services } from "../../ports/services.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { hubOf, type PipelineContext, shardContextOf, stageNamed } from "../context.js";
import { FROM_THE_FIRST, type Start } from "../deploy/generation.js";
import { loggedEvents } from "./logged-events.js";
import { pipelineContextOf, type RuntimeOptions } from "../pipeline-context.js";
import { planReplay, type ReplayPlan } from "./replay-plan.js";
import { retireGeneration, startGeneration } from "./reset.js";
import { createRuntime, type Runtime } from "../runtime.js";
import { deleteStopMarker, readStopMarker, writeStopMarker } from "../deploy/stop-marker.js";
import { withBatchLimits } from "../time/outflow.js";

export { planReplay, type ReplayPlan };

const SHARDS_AT_ONCE = 4;

export interface ReplayOptions extends Pick<RuntimeOptions, "onBatch"> {
  /** Called before anything is changed. Throwing calls the replay off. */
  readonly confirm?: (replay: ReplayPlan) => Promise<void>;
  /** As for a reset. */
  readonly force?: boolean | undefined;
}

export interface Replayed extends ReplayPlan {
  readonly newGeneration: number;
  /** Whether the pipeline was stopped before, and so still is. */
  readonly staysStopped: boolean;
}

/** One old log on its way into the new generation. */
interface Feed {
  readonly id: ShardId;
  readonly batches: AsyncGenerator<HubEvent[], void>;
  next: HubEvent[] | void;
  readonly address: ShardAddress;
  head: Head;
}

/**
 * Starts a new generation with empty state, and runs the old one's logged events through this
 * code. The pipeline is stopped meanwhile, since the app would find those events expired.
 */
export async function replayPipeline(
  deployedPlan: Plan,
  services: Services,
  { confirm, force = false, ...options }: ReplayOptions = {},
): Promise<Replayed> {
  const plan = { ...deployedPlan, settings: { ...deployedPlan.settings, triggerIntervalMs: 0 } };
  const context = pipelineContextOf(plan, services);
  const { store } = context;
  const replay = await planReplay(context);
  const { ofGeneration } = replay;
  await confirm?.(replay);
  await checkGeneration(context, replay.generation);
  const marker = await readStopMarker(store, plan.name);
  const wasStopped = marker?.replay?.wasStopped ?? marker !== undefined;
  const stoppedAtMs = marker?.stoppedAtMs ?? services.clock.now();
  await writeStopMarker(store, plan.name, { stoppedAtMs, replay: { ofGeneration, wasStopped } });

  const runtime = createRuntime(plan, services, { ...options, isTool: true });
  let newGeneration = replay.generation;
  try {
    if (!replay.isResumed) newGeneration = await startAnew(context, replay, force);
    await feedSources(context, runtime, replay, newGeneration);
    await acceptOldLosses(context, runtime, replay);
    await drainShuffles(context, runtime);
    await checkGeneration(context, newGeneration);
  } finally {
    await Promise.all([runtime.close(), context.sinks.close()]);
  }
  if (wasStopped) await writeStopMarker(store, plan.name, { stoppedAtMs });
  else await deleteStopMarker(store, plan.name);
  return { ...replay, newGeneration, staysStopped: wasStopped };
}

async function startAnew(
  context: PipelineContext,
  replay: ReplayPlan,
  force: boolean,
): Promise<number> {
  const { store, plan } = context;
  const retired = await retireGeneration(context, force);
  // The app may have logged and cleaned up more since the plan. Only now is the log final.
  const starts = new Map<string, Start>();
  for (const { stage, partition } of replay.shards) {
    const address = { pipeline: plan.name, generation: replay.ofGeneration, stage, partition };
    for await (const { events, head } of loggedEvents(store, address)) {
      const after = (events[0]?.sequenceNumber ?? head.position + 1) - 1;
      starts.set(`${stage}/${partition}`, { after, startAtMs: head.startAtMs });
      if (events.length > 0) break;
    }
  }
  const start = ({ stage, partition }: ShardId): Start | undefined =>
    starts.get(`${stage}/${partition}`) ??
    // A partition that the app had yet to notice counts whole. A new source has its own `start`.
    (replay.shards.some((shard) => shard.stage === stage)
      ? { after: FROM_THE_FIRST.position, startAtMs: FROM_THE_FIRST.startAtMs }
      : undefined);
  return (await startGeneration(context, retired, start)).generation;
}

/** The shard that is furthest behind goes next, or a shuffle would have to hold every window open. */
async function feedSources(
  context: PipelineContext,
  runtime: Runtime,
  replay: ReplayPlan,
  generation: number,
): Promise<void> {
  const { store, plan } = context;
  const manifest = await checkGeneration(context, generation);
  let feeds = await mapConcurrently(replay.shards, SHARDS_AT_ONCE, async (shard): Promise<Feed> => {
    const id = { stage: shard.stage, partition: shard.partition };
    const own = shardContextOf(context, generation, id);
    // A replay that was killed may have committed its last batch and not delivered it.
    if (replay.isResumed) await runtime.drain(id, { atMostThrough: -1 });
    const { head } = await readTail(store, own.paths);
    const old = { ...own.address, generation: replay.ofGeneration };
    const batches = batchesAfter(withBatchLimits(own, manifest, head), old, head.position);
    return { id, address: own.address, head, batches, next: (await batches.next()).value };
  });
  // A history that was sent hub by hub is in step only by event time.
  const goesByEventTime = timePathsOf(plan).crossesShuffle;
  const timeOf = ({ head, next }: Feed): number =>
    goesByEventTime ? (head.time?.source?.latestMs ?? -Infinity) : (next?.[0]?.enqueuedAtMs ?? 0);
  while ((feeds = feeds.filter(({ next }) => next)).length > 0) {
    await checkGeneration(context, generation);
    feeds.sort((a, b) => timeOf(a) - timeOf(b) || 0);
    const earliest = feeds.slice(0, goesByEventTime ? 1 : SHARDS_AT_ONCE);
    await mapConcurrently(earliest, SHARDS_AT_ONCE, async (feed) => {
      const events = feed.next as HubEvent[];
      const last = (events.at(-1) as HubEvent).sequenceNumber;
      // The shard checks for gaps as ever, except where the old log itself passed over numbers.
      const hasNoGaps = last > feed.head.position + events.length;
      await runtime.receive(feed.id, events, { hasNoGaps });
      feed.head = runtime.headOf(feed.address) ?? feed.head;
      feed.next = (await feed.batches.next()).value;
    });
  }
}

/** Joins small old batches into full ones, since each batch costs an append and a write per sink. */
async function* batchesAfter(
  { store, plan: { settings } }: PipelineContext,
  address: ShardAddress,
  position: number,
): AsyncGenerator<HubEvent[], void> {
  let batch: HubEvent[] = [];
  let bytes = 0;
  let hasBegun = false;
  for await (const { events, isCleanedUp } of loggedEvents(store, address)) {
    for (const event of events) {
      if (!hasBegun && isCleanedUp && event.sequenceNumber > position + 1) {
        throw damaged(shardLabel(address), `no longer has event ${position + 1} to replay`);
      }
      hasBegun = true;
      if (event.sequenceNumber <= position) continue;
      bytes += event.body.length;
      if (batch.push(event) < settings.maxBatchEvents && bytes < settings.maxBatchBytes) continue;
      yield batch;
      batch = [];
      bytes = 0;
    }
  }
  if (batch.length > 0) yield batch;
}

/** A log may end in a loss that was accepted then, and that would stop the new generation now. */
async function acceptOldLosses(
  context: PipelineContext,
  runtime: Runtime,
  { shards }: ReplayPlan,
): Promise<void> {
  for (const { stage, partition, lostEvents, through } of shards) {
    if (lostEvents === 0) continue;
    const hub = hubOf(context, stageNamed(context.plan, stage));
    if ((await hub.describePartition(partition)).firstSequenceNumber > through + 1) continue;
    await runtime.drain({ stage, partition }, { acceptsLoss: true, atMostThrough: through });
  }
}

/** The results should be there when the replay ends, and not wait in a hub that expires them. */
async function drainShuffles(
  { store, plan, services }: PipelineContext,
  runtime: Runtime,
): Promise<void> {
  const manifest = await readManifest(store, plan.name);
  for (const { name, kind } of plan.stages) {
    if (kind !== "shuffle" || manifest === undefined) continue;
    await mapConcurrently(stageIn(manifest, name).partitions, SHARDS_AT_ONCE, (partition) =>
      runtime.drain({ stage: name, partition }).catch((error: unknown) => {
        // Then only the trigger can read them, once the pipeline goes on.
        if (hasCode(error, "NO_FETCH_GROUP")) return;
        // A partition that is empty holds the watermark until the running app finds it idle.
        if (!hasCode(error, "STATE_TOO_LARGE") || !timePathsOf(plan).crossesShuffle) throw error;
        services.logger.warn("The app will have to finish this shard once it runs", {
          error: error.message,
        });
      }),
    );
  }
}

/** A runtime follows the manifest, and would take old events into a generation that is not ours. */
async function checkGeneration(
  { store, plan }: PipelineContext,
  expected: number,
): Promise<Manifest> {
  const manifest = await readManifest(store, plan.name);
  if (manifest?.generation === expected) return manifest;
  throw new OnceflowError(
    "INVALID_INPUT",
    `pipeline "${plan.name}" was reset or replayed by someone else, so this replay has ended. ` +
      "See `onceflow status` before you run it again.",
  );
}
