import type { Head } from "./records.js";
import type { ShardTime } from "./shard-time.js";

/** Summaries, checkpoints and snapshots each hold a head, and take their version from it. */
export const NEWEST_HEAD_VERSION = 3;

export interface StoredHead {
  readonly recordNumber: number;
  readonly writtenAtMs: number;
  readonly planVersion: number;
  readonly batchId: number;
  readonly stateBytes: number;
  readonly batchTimeMs: number;
  readonly evaluatedThrough: number;
  readonly dueAtMs: number;
  readonly idleDueAtMs: number;
  readonly position: number;
  readonly newestEnqueuedAtMs: number;
  readonly startAtMs: number;
  readonly mayExpireThrough: number;
  /** From version 2. */
  readonly time?: ShardTime | undefined;
  /** From version 3. */
  readonly unfinished?: readonly string[] | undefined;
}

export function headVersionOf({ time, unfinished }: Head): number {
  return unfinished ? 3 : time ? 2 : 1;
}

export function toStoredHead(head: Head, version: number): StoredHead {
  return fieldsOf(head, version);
}

export function fromStoredHead(stored: StoredHead, version: number): Head {
  return fieldsOf(stored, version);
}

function fieldsOf(head: StoredHead, version: number): StoredHead {
  const { time, unfinished } = head;
  return Object.assign(
    firstFieldsOf(head),
    version >= 2 && time && { time },
    version >= 3 && { unfinished },
  );
}

/** The fields of version 1. Naming them keeps one that is added in memory from being stored. */
function firstFieldsOf(head: StoredHead): StoredHead {
  return {
    recordNumber: head.recordNumber,
    writtenAtMs: head.writtenAtMs,
    planVersion: head.planVersion,
    batchId: head.batchId,
    stateBytes: head.stateBytes,
    batchTimeMs: head.batchTimeMs,
    evaluatedThrough: head.evaluatedThrough,
    dueAtMs: head.dueAtMs,
    idleDueAtMs: head.idleDueAtMs,
    position: head.position,
    newestEnqueuedAtMs: head.newestEnqueuedAtMs,
    startAtMs: head.startAtMs,
    mayExpireThrough: head.mayExpireThrough,
  };
}
