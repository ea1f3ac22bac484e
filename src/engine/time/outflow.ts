import { type Manifest, stageIn } from "../../log/manifest.js";
import type { Outflow } from "../../log/shard-time.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import type { ShardContext } from "../context.js";

/** A record is reckoned to take this much state, and twice its own size besides. */
const RECORD_BYTES = 128;
const SIZE_FACTOR = 2;
/** All sources together may be this far ahead of one that is catching up. */
const LEAD_BYTES = 4 * 1024 * 1024;
/** But each at least about a batch of the host's, or they would spend their time waiting. */
const MIN_LEAD_BYTES = 256 * 1024;
const MILESTONES_PER_LEAD = 4;

export const NO_OUTFLOW: Outflow = { totalBytes: 0, chunkBytes: 0, expansion: 1, milestones: [] };

export function weightOf(records: number, bytes: number): number {
  return RECORD_BYTES * records + SIZE_FACTOR * bytes;
}

/** How much of a receiver's `maxStateBytes` one sender may use up by running ahead. */
export interface Budget {
  /** What the sender's records are multiplied by, if every sender runs as far ahead. */
  readonly senders: number;
  /** The most that one batch should send. */
  readonly batchBytes: number;
  /** How far it may lead another source without looking at the receivers. */
  readonly leadBytes: number;
}

export function budgetOf({ plan, stage }: ShardContext, manifest: Manifest): Budget {
  const paths = timePathsOf(plan);
  const widthOf = (name: string): number => stageIn(manifest, name).partitions.length;
  const rivals = stage.kind === "source" ? paths.peersOf(stage) : [stage];
  const senders = rivals.reduce((sum, { name }) => sum + widthOf(name), 0);
  // Keys spread unevenly, so a shuffle's width counts only by its square root.
  const spread = Math.sqrt(Math.min(...paths.outgoing(stage).map((c) => widthOf(c.toStage))));
  const batchBytes = (plan.settings.maxStateBytes * Math.min(spread, senders)) / (8 * senders);
  const leadBytes = Math.min(batchBytes, Math.max(MIN_LEAD_BYTES, LEAD_BYTES / senders));
  return { senders, batchBytes, leadBytes };
}

/** The limits under which a batch of a source's events sends about `batchBytes` at most. */
export function batchLimitsOf(
  { batchBytes }: Budget,
  { expansion }: Outflow,
): { maxBatchEvents: number; maxBatchBytes: number } {
  return {
    maxBatchEvents: Math.ceil(batchBytes / expansion / RECORD_BYTES),
    maxBatchBytes: Math.ceil(batchBytes / expansion / SIZE_FACTOR),
  };
}

export interface SentBatch {
  readonly bytes: number;
  readonly chunks: number;
  /** For a source: its events' weight, and the event time that it had reached with the first. */
  readonly from?: { readonly weight: number; readonly timeMs: number } | undefined;
}

export function outflowAfter(before: Outflow, sent: SentBatch, { leadBytes }: Budget): Outflow {
  if (sent.chunks === 0) return before;
  const totalBytes = before.totalBytes + Math.ceil(sent.bytes);
  const chunkBytes = Math.ceil(sent.bytes / sent.chunks);
  if (sent.from === undefined) return { ...before, totalBytes, chunkBytes };

  const milestones = [...before.milestones];
  const sinceLast = before.totalBytes - (milestones.at(-1)?.[1] ?? -Infinity);
  if (Math.max(sinceLast, sent.bytes) >= leadBytes / MILESTONES_PER_LEAD) {
    milestones.push([sent.from.timeMs, before.totalBytes]);
  }
  const stillNeeded = milestones.findLastIndex(([, bytes]) => totalBytes - bytes >= leadBytes);
  return {
    totalBytes,
    chunkBytes,
    expansion: Math.max(1, Math.round(sent.bytes / sent.from.weight)),
    milestones: milestones.slice(Math.max(0, stillNeeded)),
  };
}

/** The source has used up its lead over any other that has not reached this event time. */
export function leadStartMs({ totalBytes, milestones }: Outflow, { leadBytes }: Budget): number {
  return milestones.findLast(([, bytes]) => totalBytes - bytes >= leadBytes)?.[0] ?? -Infinity;
}
