import { OnceflowError } from "../errors.js";
import { readHistory } from "../log/history.js";
import { readManifest, stageIn } from "../log/manifest.js";
import { type ShardId, shardLabel, ShardPaths } from "../log/paths.js";
import type { Head } from "../log/records.js";
import type { Plan } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import type { Services } from "../ports/services.js";
import { mapConcurrently } from "../values/concurrency.js";
import { hubOf, type PipelineContext, stageNamed } from "./context.js";
import { hubRecreated, neverRan } from "./deployment.js";
import type { Start } from "./generation.js";
import { pipelineContextOf, type RuntimeOptions } from "./pipeline-context.js";
import { resetPipeline } from "./reset.js";
import { createRuntime } from "./runtime.js";
import { deleteStopMarker, readStopMarker, writeStopMarker } from "./stop-marker.js";

const SHARDS_AT_ONCE = 4;

/** What one source shard's log still holds. */
export interface LoggedRange extends ShardId {
  readonly events: number;
  /** The sequence number before the first of them. */
  readonly after: number;
  readonly startAtMs: number;
}

export interface ReplayPlan {
  readonly ofGeneration: number;
  /** Whether an earlier replay was cut short, so that this one carries on from there. */
  readonly isResumed: boolean;
  readonly shards: readonly LoggedRange[];
}

/** Says what a replay would do. It only reads. */
export async function planReplay(context: PipelineContext): Promise<ReplayPlan> {
  const { store, plan } = context;
  const manifest = await readManifest(store, plan.name);
  if (manifest === undefined) throw neverRan(plan.name, plan.settings.container);
  const marker = await readStopMarker(store, plan.name);
  const ofGeneration = marker?.replay?.ofGeneration ?? manifest.generation;
  const shards: LoggedRange[] = [];
  for (const stage of plan.stages.filter(({ kind }) => kind === "source")) {
    // A source that the old code lacked has no log, and starts where its options say.
    if (!manifest.stages.some(({ name }) => name === stage.name)) continue;
    const { partitions, hubCreatedAtMs } = stageIn(manifest, stage.name);
    if ((await hubOf(context, stage).describe()).createdAtMs !== hubCreatedAtMs) {
      throw hubRecreated(plan.name, stage, "it has a new creation time");
    }
    for (const partition of partitions) {
      const id = { stage: stage.name, partition };
      let range: LoggedRange | undefined;
      for await (const { events, head } of loggedEvents(context, ofGeneration, id)) {
        const after = (events[0]?.sequenceNumber ?? head.position + 1) - 1;
        const before = range?.events
          ? range
          : { ...id, events: 0, after, startAtMs: head.startAtMs };
        range = { ...before, events: before.events + events.length };
      }
      if (range) shards.push(range);
    }
  }
  return { ofGeneration, isResumed: manifest.generation > ofGeneration, shards };
}

/**
 * Starts a new generation with empty state, and runs the old one's logged events through this
 * code. The pipeline is stopped meanwhile, since the app would find those events expired.
 */
export async function replayPipeline(
  deployedPlan: Plan,
  services: Services,
  options: Pick<RuntimeOptions, "onBatch"> = {},
): Promise<ReplayPlan> {
  const plan = { ...deployedPlan, settings: { ...deployedPlan.settings, triggerIntervalMs: 0 } };
  const context = pipelineContextOf(plan, services);
  const { store } = context;
  const replay = await planReplay(context);
  const { ofGeneration, shards } = replay;
  const marker = await readStopMarker(store, plan.name);
  const wasStopped = marker?.replay?.wasStopped ?? marker !== undefined;
  const stoppedAtMs = marker?.stoppedAtMs ?? services.clock.now();
  await writeStopMarker(store, plan.name, { stoppedAtMs, replay: { ofGeneration, wasStopped } });

  const runtime = createRuntime(plan, services, { ...options, isTool: true });
  try {
    const start = (id: ShardId): Start | undefined =>
      shards.find(({ stage, partition }) => stage === id.stage && partition === id.partition);
    if (!replay.isResumed) await resetPipeline(context, { start });
    await mapConcurrently(shards, SHARDS_AT_ONCE, async ({ stage, partition }) => {
      const id = { stage, partition };
      for await (const { events } of loggedEvents(context, ofGeneration, id)) {
        if (events.length > 0) await runtime.receive(id, events, { hasNoGaps: true });
      }
    });
  } finally {
    await Promise.all([runtime.close(), context.sinks.close()]);
  }
  if (wasStopped) await writeStopMarker(store, plan.name, { stoppedAtMs });
  else await deleteStopMarker(store, plan.name);
  return replay;
}

async function* loggedEvents(
  { store, plan }: PipelineContext,
  generation: number,
  id: ShardId,
): AsyncGenerator<{ events: readonly HubEvent[]; head: Head }> {
  const address = { pipeline: plan.name, generation, ...id };
  let waiting: number | undefined;
  for await (const { record } of readHistory(store, new ShardPaths(address))) {
    const events = "events" in record ? record.events : [];
    if (record.kind === "batch") {
      // The first batch may have taken events whose own records have been cleaned up.
      const isMissingSome = record.batch.progress.events > events.length + (waiting ?? Infinity);
      if (isMissingSome || (plan.settings.log === "offsets" && record.batch.progress.events > 0)) {
        throw new OnceflowError(
          "INVALID_INPUT",
          `${shardLabel(address)} logged only offsets, so there are no events to replay. Use ` +
            `\`onceflow reset\` to read what hub "${stageNamed(plan, id.stage).hub}" still holds.`,
        );
      }
      waiting = 0;
    } else if (waiting !== undefined) {
      waiting += events.length;
    }
    yield { events, head: record.head };
  }
}
