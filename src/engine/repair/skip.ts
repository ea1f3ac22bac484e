import { type PipelineContext, type ShardContext, shardContextOf } from "../context.js";
import { describeSameHub } from "../deploy/deployment.js";
import { engineState } from "../batch/engine-steps.js";
import type { RuntimeOptions } from "../pipeline-context.js";
import { createRuntime, type Runtime } from "../runtime.js";
import { readChunks } from "../shuffle/input.js";
import { readStopMarker } from "../deploy/stop-marker.js";
import { deadLetterCodeOf, hasCode, messageOf, OnceflowError } from "../../errors.js";
import type { Manifest } from "../../log/manifest.js";
import { type ShardId, shardName } from "../../log/paths.js";
import type { SequenceRange } from "../../log/records.js";
import { readTail } from "../../log/tail.js";
import type { Evaluation } from "../../operators/runtime/evaluation.js";
import { Gauge, UNLIMITED } from "../../operators/runtime/gauge.js";
import type { HubEvent, PartitionInfo } from "../../ports/hub.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { checkDeployed, loadShard, SHARDS_AT_ONCE, shardsIn } from "./shards.js";

/** A hub that is expiring opens a new gap at once, so a skip reads on until it has a lead. */
const READ_ON_MS = 30_000;

export interface Gap extends ShardId {
  /** Events that the hub has expired. */
  readonly lost?: SequenceRange;
  /** Chunks that never reached a shuffle hub. */
  readonly missingChunks?: readonly string[];
  /** The shard is past the gap once it has taken this event. */
  readonly through: number;
}

export interface Skipped {
  /** What was given up. It is more than was found if the hub has expired more since. */
  readonly lost: ({ readonly shard: string } & SequenceRange)[];
  /** Shards that could not read on, so that their hub may open a new gap before the app retries. */
  readonly withoutLead: string[];
}

/** Throws unless the log, the hubs and this code belong together. */
export async function checkCanSkip(context: PipelineContext): Promise<Manifest> {
  const { store, plan } = context;
  if ((await readStopMarker(store, plan.name))?.replay) {
    throw new OnceflowError(
      "INVALID_INPUT",
      `a replay of "${plan.name}" is unfinished, and what the hub lacks is in the old log. Run ` +
        "`onceflow replay` again to carry it on.",
    );
  }
  const manifest = await checkDeployed(context);
  for (const stage of plan.stages) await describeSameHub(context, stage, manifest);
  return manifest;
}

/** Events left to wait for a trigger interval would meet the obstacle in the app, so it has none. */
export function runtimeForSkip(
  { plan, services }: PipelineContext,
  onBatch?: RuntimeOptions["onBatch"],
): Runtime {
  const settings = { ...plan.settings, triggerIntervalMs: 0 };
  return createRuntime({ ...plan, settings }, services, { isTool: true, onBatch });
}

/** Only reads. */
export async function findGaps(context: PipelineContext, selector?: string): Promise<Gap[]> {
  const manifest = await checkCanSkip(context);
  const shards = shardsIn(context, manifest, selector);
  const gaps = await mapConcurrently(shards, SHARDS_AT_ONCE, ({ generation, stage, partition }) =>
    gapIn(shardContextOf(context, generation, { stage, partition }), manifest),
  );
  return gaps.filter((gap) => gap !== undefined);
}

export async function skipGaps(context: PipelineContext, gaps: readonly Gap[]): Promise<Skipped> {
  const { services } = context;
  const skipped: Skipped = { lost: [], withoutLead: [] };
  const runtime = runtimeForSkip(context, (batch) => {
    if (batch.lost) skipped.lost.push({ shard: shardName(batch), ...batch.lost });
  });
  try {
    await mapConcurrently(gaps, SHARDS_AT_ONCE, async ({ stage, partition, lost, through }) => {
      const id = { stage, partition };
      await runtime.drain(id, { acceptsLoss: true, atMostThrough: through });
      if (lost === undefined) return;
      const stopAtMs = services.clock.now() + READ_ON_MS;
      await runtime.drain(id, { acceptsLoss: true, stopAtMs }).catch((error: unknown) => {
        if (!hasCode(error, "NO_FETCH_GROUP")) throw error;
        skipped.withoutLead.push(shardName(id));
      });
    });
  } finally {
    await runtime.close();
  }
  return skipped;
}

async function gapIn(context: ShardContext, manifest: Manifest): Promise<Gap | undefined> {
  const { store, paths, hub, address } = context;
  const { stage, partition } = address;
  // The hub is asked first, so that what a running shard reads meanwhile does not look lost.
  const info = await hub.describePartition(partition);
  const { head } = await readTail(store, paths);
  const from = Math.max(head.position, head.mayExpireThrough) + 1;
  // The hub's word on its first event can lag behind what it has expired.
  const mayLag = from >= info.firstSequenceNumber && from <= info.lastSequenceNumber;
  const isSource = context.stage.kind === "source";
  const [oldest] =
    mayLag && isSource ? await readAhead(context, info.firstSequenceNumber - 1, info) : [];
  const through = (oldest?.sequenceNumber ?? info.firstSequenceNumber) - 1;
  if (from <= through) return { stage, partition, lost: { from, through }, through };
  const isBehind = head.evaluatedThrough < info.lastSequenceNumber;
  return context.stage.kind === "shuffle" && isBehind
    ? chunkGapIn(context, manifest, info)
    : undefined;
}

/** Reads the shard's next batch as the engine would, and keeps nothing of it. */
async function chunkGapIn(
  context: ShardContext,
  manifest: Manifest,
  info: PartitionInfo,
): Promise<Gap | undefined> {
  const { state } = await loadShard(context, context.address);
  const events = [...state.waiting, ...(await readAhead(context, state.head.position, info))];
  const missingChunks: string[] = [];
  const refuse: Evaluation["refuse"] = (_step, _refused, error) => {
    if (deadLetterCodeOf(error) === "DATA_LOSS") missingChunks.push(messageOf(error));
  };
  const { plan } = context;
  const whole = {
    ...context,
    plan: { ...plan, settings: { ...plan.settings, maxBatchEvents: Infinity } },
  };
  const read = (acceptsLoss: boolean): unknown => {
    missingChunks.length = 0;
    const batch = {
      planVersion: manifest.planVersion,
      events,
      lost: undefined,
      acceptsLoss,
      maxRecords: Infinity,
    };
    const input = engineState(state, "$input");
    const reading = {
      refuse,
      gauge: new Gauge(UNLIMITED, context.services.clock),
      setAside: undefined,
    };
    return readChunks(whole, manifest, input, batch, reading, 0);
  };
  try {
    read(false);
    return undefined;
  } catch (error) {
    if (!hasCode(error, "SHUFFLE_GAP")) throw error;
  }
  read(true);
  const { stage, partition } = context.address;
  return { stage, partition, missingChunks, through: (events.at(-1) as HubEvent).sequenceNumber };
}

async function readAhead(
  { hub, stage, address, plan, services }: ShardContext,
  position: number,
  { lastSequenceNumber, firstSequenceNumber }: PartitionInfo,
): Promise<HubEvent[]> {
  if (Math.max(position + 1, firstSequenceNumber) > lastSequenceNumber) return [];
  try {
    if (stage.fetchConsumerGroup !== undefined) {
      return await hub.read({
        consumerGroup: stage.fetchConsumerGroup,
        partition: address.partition,
        from: { sequenceNumber: position + 1 },
        throughSequenceNumber: lastSequenceNumber,
        maxEvents: plan.settings.maxBatchEvents,
        maxBytes: plan.settings.maxBatchBytes,
      });
    }
  } catch (error) {
    if (!hasCode(error, "NO_FETCH_GROUP")) throw error;
  }
  if (stage.kind === "source") return [];
  services.logger.warn(
    'With no fetch group, missing chunks cannot be seen. For SHUFFLE_GAP, deploy onDataLoss: "continue"',
    { shard: shardName(address) },
  );
  return [];
}
