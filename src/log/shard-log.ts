import { invariant, OnceflowError } from "../errors.js";
import { type AppendOutcome, type BlobStore, MAX_APPEND_BYTES } from "../ports/blob-store.js";
import { createCheckpoint, readCheckpoint } from "./checkpoint.js";
import { damaged } from "./frame.js";
import { indexedName, indexOf, type ShardPaths } from "./paths.js";
import { encodeBody, encodeSummary, USUAL_SUMMARY_BYTES } from "./record-codec.js";
import type { BatchRecord, Head, LogRecord, SealRecord } from "./records.js";
import { type LogPlace, readSegment } from "./segment.js";
import { applyRecord, faultIn, type ShardState } from "./shard-state.js";
import type { Tail } from "./tail.js";
import { decodeSnapshot, encodeSnapshot } from "./snapshot.js";

/** When to spill, roll or end a record. Only tests need other values than the defaults. */
export interface LogLimits {
  readonly maxAppendBytes: number;
  /** The log rolls once it outweighs both its snapshot and this. */
  readonly rollBytes: number;
  /** Or once it has this many records; more if the snapshot is large. */
  readonly rollRecords: number;
  /** Or at this age, so that retention also applies to a quiet shard. */
  readonly rollAfterMs: number;
  /** An upgrade record ends with the cell that takes it to this size. */
  readonly upgradeBytes: number;
}

export const DEFAULT_LOG_LIMITS: LogLimits = {
  maxAppendBytes: MAX_APPEND_BYTES,
  rollBytes: 16 * 1024 * 1024,
  rollRecords: 500,
  rollAfterMs: 6 * 3_600_000,
  upgradeBytes: 8 * 1024 * 1024,
};

/** Replaying a record takes about as long as reading this much of a snapshot. */
const SNAPSHOT_BYTES_PER_RECORD = 16 * 1024;
/** The service takes 50,000 appends to a blob, and there must always be room for the seal. */
const MAX_SEGMENT_RECORDS = 40_000;
const MAX_LOAD_ATTEMPTS = 20;

/** One writer's view of a shard's log: the state so far, and the place at which to append. */
export class ShardLog {
  readonly state: ShardState;
  end: LogPlace;
  lastKind: LogRecord["kind"] = "seal";
  /** The last record, if it is a batch that this writer has not itself delivered. */
  undelivered: BatchRecord | undefined;
  readonly #store: BlobStore;
  readonly #paths: ShardPaths;
  readonly #limits: LogLimits;
  #snapshotBytes: number;
  #segmentRecords = 0;
  /** What a load would have to replay. */
  #replay: { bytes: number; records: number; sinceMs: number };

  private constructor(
    store: BlobStore,
    paths: ShardPaths,
    limits: LogLimits,
    segment: string,
    snapshot: Uint8Array,
  ) {
    this.#store = store;
    this.#paths = paths;
    this.#limits = limits;
    this.state = decodeSnapshot(segment, snapshot, paths.snapshot(segment));
    this.end = { segment, byte: 0 };
    this.#snapshotBytes = snapshot.length;
    this.#replay = { bytes: 0, records: 0, sinceMs: this.state.head.writtenAtMs };
  }

  static async create(
    store: BlobStore,
    paths: ShardPaths,
    state: ShardState,
    token: string,
  ): Promise<Head> {
    const segment = indexedName(0, token);
    await writeSegmentStart(store, paths, segment, state);
    return createCheckpoint(store, paths, { segment, head: state.head });
  }

  static async load(store: BlobStore, paths: ShardPaths, limits: LogLimits): Promise<ShardLog> {
    let failed: { segment: string; missingBlob: string } | undefined;
    for (let attempt = 0; attempt < MAX_LOAD_ATTEMPTS; attempt++) {
      const { segment } = await readCheckpoint(store, paths);
      // Clean-up deletes only below the checkpoint, so it explains a loss only if that has moved.
      if (failed?.segment === segment) throw damaged(failed.missingBlob, "is missing");
      const snapshot = await store.read(paths.snapshot(segment));
      const log = snapshot && new ShardLog(store, paths, limits, segment, snapshot.bytes);
      const missingBlob = log ? await log.#readOn(Infinity) : paths.snapshot(segment);
      if (missingBlob === undefined) return log as ShardLog;
      failed = { segment, missingBlob };
    }
    throw new OnceflowError("LOG_CONTENDED", `${paths.prefix} is cleaned up faster than it loads.`);
  }

  /** Reads what others have appended. False means that this view is too far behind: load anew. */
  async catchUp(): Promise<boolean> {
    return (await this.#readOn(1)) === undefined;
  }

  /** The head for the next record. */
  nextHead(writtenAtMs: number, changes: Partial<Head> = {}): Head {
    const { head } = this.state;
    return { ...head, ...changes, recordNumber: head.recordNumber + 1, writtenAtMs };
  }

  /** Unless the outcome is "appended", the state is as before. So it is after a throw. */
  async append(record: LogRecord): Promise<AppendOutcome> {
    const fault = faultIn(record, this.state);
    invariant(fault === undefined, fault ?? "");
    invariant(this.undelivered === undefined, "a record implies that the last batch was delivered");
    invariant(this.lastKind !== "retired", "nothing follows a retired record");

    const body = encodeBody(record);
    const beside = encodeSummary(record, body);
    const roomBytes = this.#limits.maxAppendBytes - Math.max(USUAL_SUMMARY_BYTES, beside.length);
    const fits = body === undefined || body.length <= roomBytes;
    const spill = fits ? undefined : indexedName(indexOf(this.end.segment), record.token);
    if (body && spill) await this.#store.create(this.#paths.spill(spill), body);
    const summary = fits ? beside : encodeSummary(record, body, spill);
    const bytes = body && fits ? Buffer.concat([body, summary]) : summary;

    const path = this.#paths.segment(this.end.segment);
    const outcome = await this.#store.append(path, bytes, this.end.byte);
    if (outcome === "appended") this.#apply(record, bytes.length, fits ? 0 : body.length);
    return outcome;
  }

  /** If so, nothing but a roll or a reset may follow. */
  get isFull(): boolean {
    return this.#segmentRecords >= MAX_SEGMENT_RECORDS;
  }

  get tail(): Tail {
    return { end: this.end, head: this.state.head, lastKind: this.lastKind };
  }

  isDueToRoll(nowMs: number): boolean {
    const { bytes, records, sinceMs } = this.#replay;
    const { rollBytes, rollRecords, rollAfterMs } = this.#limits;
    if (this.end.byte === 0) return false;
    return (
      bytes >= Math.max(rollBytes, this.#snapshotBytes) ||
      records >= Math.max(rollRecords, this.#snapshotBytes / SNAPSHOT_BYTES_PER_RECORD) ||
      nowMs - sinceMs >= rollAfterMs
    );
  }

  /** Writes a snapshot and an empty segment, then seals this segment with their name. */
  async roll(nowMs: number, token: string): Promise<AppendOutcome> {
    const next = indexedName(indexOf(this.end.segment) + 1, token);
    const seal: SealRecord = { kind: "seal", head: this.nextHead(nowMs), token, next };
    const state = { ...this.state, head: seal.head };
    const snapshotBytes = await writeSegmentStart(this.#store, this.#paths, next, state);
    const outcome = await this.append(seal);
    if (outcome === "appended") {
      this.#snapshotBytes = snapshotBytes;
      this.#replay = { bytes: 0, records: 0, sinceMs: nowMs };
    }
    return outcome;
  }

  /** Stops short at a blob that is gone, or is behind too many seals, and names it. */
  async #readOn(maxSeals: number): Promise<string | undefined> {
    for (let seals = 0; seals <= maxSeals; seals++) {
      const { segment } = this.end;
      for await (const entry of readSegment(this.#store, this.#paths, this.end)) {
        if ("missingBlob" in entry) return entry.missingBlob;
        const isOpen = this.end.segment === segment && this.lastKind !== "retired";
        const fault = isOpen ? faultIn(entry.record, this.state) : "a record follows its end";
        if (fault !== undefined) {
          throw damaged(this.#paths.segment(segment), `is out of order: ${fault}`);
        }
        this.#apply(entry.record, entry.segmentBytes, entry.spillBytes);
      }
      if (this.end.segment === segment) return undefined;
    }
    return this.#paths.segment(this.end.segment);
  }

  // Another writer's seal leaves the replay count running. That writer may have died before it
  // moved the checkpoint, and an early roll of our own mends that.
  #apply(record: LogRecord, segmentBytes: number, spillBytes: number): void {
    applyRecord(this.state, record);
    this.lastKind = record.kind;
    this.undelivered = record.kind === "batch" ? record : undefined;
    this.#replay.bytes += segmentBytes + spillBytes;
    this.#replay.records++;
    this.#segmentRecords = record.kind === "seal" ? 0 : this.#segmentRecords + 1;
    this.end =
      record.kind === "seal"
        ? { segment: record.next, byte: 0 }
        : { segment: this.end.segment, byte: this.end.byte + segmentBytes };
  }
}

/** The name is new, so a conflict can only be our own request, repeated. */
async function writeSegmentStart(
  store: BlobStore,
  paths: ShardPaths,
  name: string,
  state: ShardState,
): Promise<number> {
  const snapshot = encodeSnapshot(name, state);
  await store.create(paths.snapshot(name), snapshot);
  await store.createAppendable(paths.segment(name));
  return snapshot.length;
}
