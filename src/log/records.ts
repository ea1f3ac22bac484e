import type { HubEvent } from "../ports/hub.js";
import type { ShardId } from "./paths.js";
import type { ShardTime } from "./shard-time.js";
import type { StepChanges } from "./step-data.js";

/** Where a shard stands. Every record carries the whole of it, so the last one tells all. */
export interface Head {
  /** Counts the shard's records, across segments. */
  readonly recordNumber: number;
  readonly writtenAtMs: number;
  readonly planVersion: number;
  readonly batchId: number;
  /** The last batch's time, or the shard's creation. */
  readonly batchTimeMs: number;
  /** The state's size after the last batch, so that it is known before the shard is loaded. */
  readonly stateBytes: number;
  /** The last sequence number logged. */
  readonly position: number;
  /** The last sequence number in a batch. Events after it wait in the log for a later one. */
  readonly evaluatedThrough: number;
  /** No event up to the position was enqueued later. One that was comes from a new hub. */
  readonly newestEnqueuedAtMs: number;
  /** When a batch is due even without events. */
  readonly dueAtMs: number;
  /** The same, but only if the hub confirms that the shard has seen all its events. */
  readonly idleDueAtMs: number;
  /** Events enqueued before this are before the start position. */
  readonly startAtMs: number;
  /** Events up to this one are older than the pipeline: until it reads one, their expiry is no loss. */
  readonly mayExpireThrough: number;
  /** Absent until the first batch, and where no watermark crosses a shuffle to or from the shard. */
  readonly time?: ShardTime | undefined;
  /**
   * Present if the last batch reached its bounds, so that the next is due at once. It names the
   * steps that still have firings due, and no input is taken until there are none.
   */
  readonly unfinished?: readonly string[] | undefined;
}

export interface SequenceRange {
  readonly from: number;
  readonly through: number;
}

export interface BatchProgress {
  readonly events: number;
  readonly records: number;
  readonly rowsBySink: readonly (readonly [sink: string, rows: number])[];
  readonly late: number;
  readonly deadLetters: number;
  readonly stateBytes: number;
  /** The least among the stage's steps or, with none, its input's. */
  readonly watermarkMs: number;
  /** The mean of the batch's time minus its records' event times; null without records. */
  readonly lagMs: number | null;
  readonly evaluateMs: number;
}

export interface Batch {
  readonly fromSequenceNumber: number;
  /** Events that expired unread, and that the user agreed to go without. */
  readonly lost?: SequenceRange | undefined;
  readonly changes: readonly StepChanges[];
  /** What each sink's `prepare` returned, packed. */
  readonly outputs: readonly {
    readonly sink: string;
    readonly kind: string;
    readonly payload: Uint8Array;
  }[];
  readonly chunks: readonly { readonly to: ShardId; readonly bodies: readonly Uint8Array[] }[];
  /** JSON Lines. */
  readonly deadLetters?: Uint8Array | undefined;
  readonly progress: BatchProgress;
}

/** What newly deployed code does to the stored steps, in this order. It may take several records. */
export interface Upgrade {
  readonly discarded: readonly string[];
  readonly renamed: readonly (readonly [from: string, to: string])[];
  readonly changes: readonly StepChanges[];
}

interface RecordBase {
  readonly head: Head;
  /** Lets a writer know its own record after an append whose outcome it never learnt. */
  readonly token: string;
}

/** Events that wait for the trigger interval. With none, it only marks the last batch delivered. */
export interface ReceivedRecord extends RecordBase {
  readonly kind: "received";
  readonly events: readonly HubEvent[];
}

/**
 * A batch takes waiting events first. Its own `events` are the new ones, if the log keeps events,
 * and in any case a chunk that it has only begun.
 */
export interface BatchRecord extends RecordBase {
  readonly kind: "batch";
  readonly events: readonly HubEvent[];
  readonly batch: Batch;
}

export interface UpgradeRecord extends RecordBase {
  readonly kind: "upgrade";
  readonly upgrade: Upgrade;
}

export interface SealRecord extends RecordBase {
  readonly kind: "seal";
  /** The name of the next segment, and of the snapshot that it starts from. */
  readonly next: string;
}

/** The end of a generation. */
export interface RetiredRecord extends RecordBase {
  readonly kind: "retired";
}

export type LogRecord = ReceivedRecord | BatchRecord | UpgradeRecord | SealRecord | RetiredRecord;
