import type { PipelineContext } from "../../../engine/context.js";
import { isEngineStep } from "../../../engine/batch/engine-steps.js";
import { chunkBegunBy } from "../../../engine/shuffle/chunk-reader.js";
import { OnceflowError } from "../../../errors.js";
import { retainedSegments } from "../../../log/history.js";
import { type ShardAddress, shardName, ShardPaths } from "../../../log/paths.js";
import type { BatchRecord, LogRecord, SequenceRange } from "../../../log/records.js";
import { readSegment } from "../../../log/segment.js";
import type { HubEvent } from "../../../ports/hub.js";
import { mapConcurrently } from "../../../async/concurrency.js";
import { bodyFields, dateOf } from "../output.js";
import { deployedManifest, SHARDS_AT_ONCE, shardsIn } from "../../../engine/repair/shards.js";

export interface BatchSummary {
  /** `<stage>/<partition>/<batch id>` */
  readonly batch: string;
  readonly time: Date;
  readonly fromSequenceNumber: number;
  readonly throughSequenceNumber: number;
  /** The chunk after those, if the batch took some of its records and left others. */
  readonly endsWithin: number | undefined;
  /** Whether it reached its bounds, and left waiting events or due timers for the next. */
  readonly isUnfinished: boolean;
  readonly events: number;
  readonly rows: number;
  readonly late: number;
  readonly deadLetters: number;
  readonly lost: SequenceRange | undefined;
  readonly watermark: Date | null;
}

/** The newest batches, oldest first. */
export async function listBatches(
  context: PipelineContext,
  { shard: selector, limit }: { readonly shard?: string | undefined; readonly limit: number },
): Promise<BatchSummary[]> {
  const shards = shardsIn(context, await deployedManifest(context), selector);
  const byShard = await mapConcurrently(shards, SHARDS_AT_ONCE, async (shard) => {
    const summaries: BatchSummary[] = [];
    for await (const record of batchesBackwards(context, shard)) {
      if (summaries.push(summaryOf(shard, record)) === limit) break;
    }
    return summaries.reverse();
  });
  return byShard
    .flat()
    .sort((a, b) => a.time.getTime() - b.time.getTime())
    .slice(-limit);
}

export interface ShownBatch {
  readonly details: object;
  /** Those in the log. There are none with `log: "offsets"`. */
  readonly events: readonly object[];
}

export async function showBatch(context: PipelineContext, name: string): Promise<ShownBatch> {
  const [, selector, id] = /^([^/]+\/.+)\/(\d+)$/.exec(name) ?? [];
  if (selector === undefined) {
    const form = "<stage>/<partition>/<batch id>, as `onceflow log` lists it";
    throw new OnceflowError("INVALID_INPUT", `"${name}" names no batch. Write ${form}.`);
  }
  const [shard] = shardsIn(context, await deployedManifest(context), selector) as [ShardAddress];
  let found: BatchRecord | undefined;
  const parts: (readonly HubEvent[])[] = [];
  // Events that waited, for a trigger interval or for room, are in records before their batch.
  for await (const record of recordsBackwards(context, shard)) {
    if (record.head.batchId < Number(id) && !found) break;
    if (found && record.head.position < found.batch.fromSequenceNumber) break;
    if (record.kind === "batch" && record.head.batchId === Number(id)) found = record;
    if (found && "events" in record) parts.push(record.events);
  }
  if (found === undefined) {
    const problem = `the log of ${selector} has no batch ${id}`;
    throw new OnceflowError("INVALID_INPUT", `${problem}. It is yet to come, or past retention.`);
  }
  const { fromSequenceNumber: from, throughSequenceNumber, endsWithin } = summaryOf(shard, found);
  const through = endsWithin ?? throughSequenceNumber;
  const events = parts
    .reverse()
    .flat()
    .filter(({ sequenceNumber }) => sequenceNumber >= from && sequenceNumber <= through);
  return {
    details: detailsOf(shard, found),
    events: events.map(({ sequenceNumber, enqueuedAtMs, body, ...rest }) => {
      return { sequenceNumber, enqueuedTime: new Date(enqueuedAtMs), ...rest, ...bodyFields(body) };
    }),
  };
}

async function* batchesBackwards(
  context: PipelineContext,
  shard: ShardAddress,
): AsyncGenerator<BatchRecord> {
  for await (const record of recordsBackwards(context, shard)) {
    if (record.kind === "batch") yield record;
  }
}

/** A week of log is large, so it is read a segment at a time from its end. */
async function* recordsBackwards(
  { store }: PipelineContext,
  shard: ShardAddress,
): AsyncGenerator<LogRecord> {
  const paths = new ShardPaths(shard);
  for (const segment of (await retainedSegments(store, paths)).reverse()) {
    const records: LogRecord[] = [];
    for await (const entry of readSegment(store, paths, { segment, byte: 0 })) {
      // Clean-up has caught up with us. `onceflow verify` tells that from damage.
      if ("missingBlob" in entry) return;
      records.push(entry.record);
    }
    yield* records.reverse();
  }
}

function summaryOf(shard: ShardAddress, { head, batch }: BatchRecord): BatchSummary {
  const { events, late, deadLetters, rowsBySink, watermarkMs } = batch.progress;
  return {
    batch: `${shardName(shard)}/${head.batchId}`,
    time: new Date(head.batchTimeMs),
    fromSequenceNumber: batch.fromSequenceNumber,
    throughSequenceNumber: head.evaluatedThrough,
    endsWithin: chunkBegunBy(batch.changes),
    isUnfinished: head.unfinished !== undefined,
    events,
    rows: rowsBySink.reduce((sum, [, rows]) => sum + rows, 0),
    late,
    deadLetters,
    lost: batch.lost,
    watermark: dateOf(watermarkMs),
  };
}

function detailsOf(shard: ShardAddress, record: BatchRecord): object {
  const { changes, chunks, progress } = record.batch;
  const { records, lagMs, stateBytes, evaluateMs } = progress;
  const cellsChanged = changes
    .filter(({ step }) => !isEngineStep(step))
    .map(({ step, buckets }) => [step, buckets.reduce((n, [, cells]) => n + cells.length / 2, 0)]);
  return {
    ...summaryOf(shard, record),
    generation: shard.generation,
    planVersion: record.head.planVersion,
    records,
    rowsBySink: Object.fromEntries(progress.rowsBySink),
    entriesChangedByStep: Object.fromEntries(cellsChanged) as unknown,
    chunksByShard: Object.fromEntries(
      chunks.map(({ to, bodies }) => [shardName(to), bodies.length]),
    ),
    lagMs,
    stateBytes,
    evaluateMs,
  };
}
