import { hasCode, OnceflowError } from "../../errors.js";
import type { Manifest, StageManifest } from "../../log/manifest.js";
import type { Head } from "../../log/records.js";
import { ShardLog } from "../../log/shard-log.js";
import { emptyStep } from "../../log/step-data.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import type { Stage } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { hubOf, type PipelineContext, type ShardContext, shardContextOf } from "../context.js";
import { emptyEngineSteps } from "../batch/engine-steps.js";
import { featuresOf, outlineOf, shapeOf } from "./outline.js";
import { partitionsToUse } from "../shuffle/width.js";
import { initialSourceTime } from "../batch/source-input.js";

/** Where a source's shards begin. A shuffle's always begin at their hub's end. */
export type Start =
  | "earliest"
  | "latest"
  | { readonly enqueuedAtMs: number }
  | { readonly sequenceNumber: number }
  /** For a replay, which brings events that the hub no longer has. */
  | { readonly after: number; readonly startAtMs: number };

type StartingHead = Pick<
  Head,
  "position" | "newestEnqueuedAtMs" | "startAtMs" | "mayExpireThrough"
>;

const SHARDS_AT_ONCE = 8;
const SERVICE_CLOCK_POLL_MS = 100;
const MAX_SERVICE_CLOCK_POLLS = 100;

/** A partition that was added later: all its events count, and any that expired are a loss. */
export const FROM_THE_FIRST: StartingHead = {
  position: -1,
  newestEnqueuedAtMs: 0,
  startAtMs: 0,
  mayExpireThrough: -1,
};

/** Creates every shard of a new generation, and returns the manifest that would put it to use. */
export async function prepareGeneration(
  context: PipelineContext,
  before: { readonly generation: number; readonly planVersion: number },
  startOf: (stage: Stage, partition: string) => Start,
): Promise<Manifest> {
  const { plan, store } = context;
  // The service's time keeps generations rising even when the last one's blobs were deleted.
  const chosenAtMs = await store.serviceTimeMs();
  const generation = Math.max(before.generation + 1, chosenAtMs);
  let planVersion = before.planVersion + 1;

  const stages: StageManifest[] = [];
  for (const stage of plan.stages) {
    const info = await hubOf(context, stage).describe();
    const { createdAtMs } = info;
    const partitions = partitionsToUse(plan, stage, info);
    await mapConcurrently(partitions, SHARDS_AT_ONCE, async (partition) => {
      const shard = shardContextOf(context, generation, { stage: stage.name, partition });
      const start = stage.kind === "shuffle" ? "latest" : startOf(stage, partition);
      const head = await createShard(shard, planVersion, await locate(shard, start));
      // A rival in the same second may have made the shard, and no code could write to one whose
      // plan version is above the manifest's.
      planVersion = Math.max(planVersion, head.planVersion);
    });
    const partitionsAtStart = partitions.length;
    stages.push({ name: stage.name, hubCreatedAtMs: createdAtMs, partitions, partitionsAtStart });
  }
  await outlastServiceTime(context, chosenAtMs);
  return {
    generation,
    planVersion,
    plan: outlineOf(plan),
    registrantStartedAtMs: context.startedAtMs,
    keyHash: "fnv1a-mix",
    stages,
    features: featuresOf(plan),
    formerNames: [],
  };
}

export async function createShard(
  { plan, stage, store, paths, services }: ShardContext,
  planVersion: number,
  start: StartingHead,
): Promise<Head> {
  const nowMs = services.clock.now();
  const source = nodesOfKind(stage.nodes, "source")[0]?.source;
  // Later stages wait for this shard until a batch, even an empty one, has put marks in its log.
  const mustReportIdle = source !== undefined && timePathsOf(plan).outgoing(stage).length > 0;
  const head: Head = {
    recordNumber: 0,
    writtenAtMs: nowMs,
    planVersion,
    batchId: 0,
    stateBytes: 0,
    batchTimeMs: nowMs,
    evaluatedThrough: start.position,
    dueAtMs: Infinity,
    idleDueAtMs: mustReportIdle ? nowMs + source.idleTimeoutMs : Infinity,
    ...start,
  };
  const state = { head, waiting: [], steps: new Map(emptyEngineSteps()) };
  for (const step of nodesOfKind(stage.nodes, "stateful")) {
    state.steps.set(step.name, emptyStep(shapeOf(step)));
  }
  if (source) initialSourceTime(state, nowMs);
  return ShardLog.create(store, paths, state, services.random.token());
}

async function locate({ hub, stage, address }: ShardContext, start: Start): Promise<StartingHead> {
  const { partition } = address;
  const info = await hub.describePartition(partition);
  const last = info.lastSequenceNumber;
  const startAtMs = typeof start === "object" && "enqueuedAtMs" in start ? start.enqueuedAtMs : 0;
  const from = (sequenceNumber: number): StartingHead => ({
    position: Math.min(Math.max(sequenceNumber, info.firstSequenceNumber) - 1, last),
    newestEnqueuedAtMs: info.lastEnqueuedAtMs,
    startAtMs,
    mayExpireThrough: last,
  });
  if (start === "earliest") return from(0);
  if (start === "latest") return from(last + 1);
  if ("after" in start) {
    return { ...from(0), position: start.after, startAtMs: start.startAtMs, mayExpireThrough: -1 };
  }
  if ("sequenceNumber" in start) return from(start.sequenceNumber);
  if (info.firstSequenceNumber > last || info.lastEnqueuedAtMs < startAtMs) return from(last + 1);

  // Without a group to search through, start at the first event and pass over the early ones.
  if (stage.fetchConsumerGroup === undefined) return from(0);
  try {
    const [first] = await hub.read({
      consumerGroup: stage.fetchConsumerGroup,
      partition,
      from: start,
      throughSequenceNumber: last,
      maxEvents: 1,
      maxBytes: 1,
    });
    return from(first?.sequenceNumber ?? 0);
  } catch (error) {
    if (hasCode(error, "NO_FETCH_GROUP")) return from(0);
    throw error;
  }
}

/**
 * The service tells the time in whole seconds. Were the pipeline deleted and created again within
 * one, it would get the same generation, and sinks would take its new output for repeats.
 */
async function outlastServiceTime({ store, services }: PipelineContext, ms: number): Promise<void> {
  for (let poll = 0; (await store.serviceTimeMs()) <= ms; poll++) {
    if (poll === MAX_SERVICE_CLOCK_POLLS) {
      throw new OnceflowError("TIMED_OUT", "the storage service's clock is standing still.");
    }
    await services.clock.sleep(SERVICE_CLOCK_POLL_MS);
  }
}
