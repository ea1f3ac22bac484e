import { type Manifest, stageIn } from "../../log/manifest.js";
import type { Head } from "../../log/records.js";
import type { Outflow } from "../../log/shard-time.js";
import type { Channel, Plan, Stage } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import type { ShardContext } from "../context.js";

/**
 * A record's weight, the state that it is reckoned to take in a receiver, is RECORD_BYTES plus
 * SIZE_FACTOR times its size.
 */
const RECORD_BYTES = 128;
const SIZE_FACTOR = 2;
/**
 * The most weight that a source may send ahead of a peer unchecked: about one of the host's
 * batches. With less, sources would spend their time waiting.
 */
const LEAD_BYTES = 256 * 1024;
/**
 * A record in many windows mostly updates cells that its key has already, so the count is capped.
 */
const MAX_CELLS_PER_RECORD = 64;
const MILESTONES_PER_LEAD = 4;

export const NO_OUTFLOW: Outflow = { totalBytes: 0, chunkBytes: 0, expansion: 1, milestones: [] };

export function weightOf(records: number, bytes: number): number {
  return RECORD_BYTES * records + SIZE_FACTOR * bytes;
}

export function cellsPerRecordOf({ step }: Channel): number {
  return Math.min(step.definition.cellsPerRecord ?? 1, MAX_CELLS_PER_RECORD);
}

/** The stages whose shards fill the same receivers' state as this one's, itself included. */
export function rivalsOf(plan: Plan, stage: Stage): Stage[] {
  return stage.kind === "source" ? timePathsOf(plan).peersOf(stage) : [stage];
}

/** How much of a receiver's `maxStateBytes` one sender may use up by running ahead. */
export interface Budget {
  /** How many shards send to the same receivers, and so share their state. */
  readonly senders: number;
  /** The most that one batch should send. */
  readonly batchBytes: number;
  /** The weight that it may send beyond a peer's event time before it checks the receivers. */
  readonly leadBytes: number;
}

export function budgetOf({ plan, stage }: ShardContext, manifest: Manifest): Budget {
  const paths = timePathsOf(plan);
  const widthOf = (name: string): number => stageIn(manifest, name).partitions.length;
  const senders = rivalsOf(plan, stage).reduce((sum, { name }) => sum + widthOf(name), 0);
  // Keys spread unevenly, so a shuffle's width counts only by its square root.
  const spread = Math.sqrt(Math.min(...paths.outgoing(stage).map((c) => widthOf(c.toStage))));
  const batchBytes = (plan.settings.maxStateBytes * Math.min(spread, senders)) / (8 * senders);
  const leadBytes = Math.min(batchBytes, LEAD_BYTES);
  return { senders, batchBytes, leadBytes };
}

/** A source can be held only between batches, so one batch must not be able to fill a receiver. */
export function withBatchLimits(
  context: ShardContext,
  manifest: Manifest,
  { time }: Head,
): ShardContext {
  const { plan, stage } = context;
  const channels = timePathsOf(plan).outgoing(stage);
  if (stage.kind !== "source" || channels.length === 0) return context;
  const bytes = budgetOf(context, manifest).batchBytes / (time?.outflow.expansion ?? 1);
  const eventBytes = RECORD_BYTES * Math.max(...channels.map(cellsPerRecordOf));
  const maxBatchEvents = Math.min(plan.settings.maxBatchEvents, Math.ceil(bytes / eventBytes));
  const maxBatchBytes = Math.min(plan.settings.maxBatchBytes, Math.ceil(bytes / SIZE_FACTOR));
  const settings = { ...plan.settings, maxBatchEvents, maxBatchBytes };
  return { ...context, plan: { ...plan, settings } };
}

export interface SentBatch {
  readonly bytes: number;
  /** What `bytes`, the weight of the records, would be if each took only one cell of state. */
  readonly plainBytes: number;
  readonly chunks: number;
}

export interface Cause {
  /** For a source: the event time that it had reached with the batch's first event. */
  readonly timeMs: number | undefined;
  /**
   * The weight of the batch's events. Undefined if a stateful step comes before the shuffle, since
   * a smaller batch would then not send less.
   */
  readonly weight: number | undefined;
}

export function outflowAfter(
  before: Outflow,
  sent: SentBatch,
  { timeMs, weight }: Cause,
  { leadBytes }: Budget,
): Outflow {
  const expansion = weight ? Math.max(1, Math.round(sent.plainBytes / weight)) : before.expansion;
  if (sent.chunks === 0) return { ...before, expansion };
  const totalBytes = before.totalBytes + Math.ceil(sent.bytes);
  const chunkBytes = Math.ceil(sent.bytes / sent.chunks);
  if (timeMs === undefined) return { ...before, totalBytes, chunkBytes };

  const milestones = [...before.milestones];
  const sinceLast = before.totalBytes - (milestones.at(-1)?.[1] ?? -Infinity);
  if (Math.max(sinceLast, sent.bytes) >= leadBytes / MILESTONES_PER_LEAD) {
    milestones.push([timeMs, before.totalBytes]);
  }
  const stillNeeded = milestones.findLastIndex(([, bytes]) => totalBytes - bytes >= leadBytes);
  return {
    totalBytes,
    chunkBytes,
    expansion,
    milestones: milestones.slice(Math.max(0, stillNeeded)),
  };
}

/**
 * The event time since which the source has sent `leadBytes`. It is too far ahead of any peer that
 * has not reached that time.
 */
export function leadStartMs({ totalBytes, milestones }: Outflow, { leadBytes }: Budget): number {
  return milestones.findLast(([, bytes]) => totalBytes - bytes >= leadBytes)?.[0] ?? -Infinity;
}
