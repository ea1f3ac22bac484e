import type { DeadLetterCode } from "../errors.js";
import type { Key } from "../values/key.js";
import type { Services } from "./services.js";

/** What a stream's rows mean to a sink. It is known when the pipeline is defined. */
export interface StreamShape {
  /**
   * `append`: each row comes once. `update`: a row replaces the earlier one with its identity.
   * `complete`: each batch that has rows holds the shard's whole result.
   * `changes`: as `update`, and rows are also deleted. Only a sink with `takesDeletes` gets these.
   */
  readonly emit: "append" | "update" | "complete" | "changes";
  /** Whether every row has an `identity`. */
  readonly keyed: boolean;
  /** Whether a row of one `complete` result can be absent from the next, as merged sessions are. */
  readonly rowsCanVanish: boolean;
}

/** Which result a row is: the output of `aggregate` or `fold`, even after `map` or `filter`. */
export interface RowIdentity {
  readonly key: Key;
  readonly windowStartMs?: number | undefined;
  readonly windowEndMs?: number | undefined;
  /** Tells apart rows that `flatMap` or `union` made of one result. Empty, or such as `.0.2`. */
  readonly branch: string;
}

export interface SinkRow<T> {
  readonly value: T;
  /** Unique in the pipeline, and the same in every resend. Printable ASCII. */
  readonly uid: string;
  /** Event time. A window's row has the window's last millisecond. */
  readonly timeMs: number;
  readonly identity?: RowIdentity | undefined;
  /**
   * Under `changes`: the result is gone, and `value` is what was last sent for it. A batch has one
   * row at most for each identity, and its deletes come first.
   */
  readonly isDelete?: boolean | undefined;
  /** Under `changes`: the row that this one replaces, in case that was stored somewhere else. */
  readonly previous?: Pick<SinkRow<T>, "value" | "timeMs"> | undefined;
}

/** Names one batch of one shard. Later batches have a greater (generation, batchId). */
export interface BatchInfo {
  readonly pipeline: string;
  /** The sink's name when the batch was committed. */
  readonly sink: string;
  /** Rises with every reset of the pipeline. A whole number of up to 16 digits. */
  readonly generation: number;
  readonly stage: string;
  readonly partition: string;
  /** Counts from 1 in each generation. A sink sees only the batches that have rows for it. */
  readonly batchId: number;
  readonly batchTimeMs: number;
  /** The events that the batch consumed. With none, `from` is greater than `through`. */
  readonly fromSequenceNumber: number;
  readonly throughSequenceNumber: number;
}

export interface PreparingBatch<T> extends BatchInfo {
  /** Makes the row a dead letter. Leave it out of what `prepare` returns. */
  refuse(row: SinkRow<T>, reason: string): void;
}

export interface WritingBatch extends BatchInfo {
  /** True when an earlier attempt may have written some or all of this batch. */
  readonly isReplay: boolean;
  /**
   * Aborted when the write runs out of time or the process stops waiting for it. Its result is then
   * ignored. onceflow always gives one, but a copy of the batch, by spreading or as JSON, has none.
   */
  readonly signal?: AbortSignal;
}

/** The signal is not enumerable, so that a sink can still store, clone or compare its batch. */
export function writingBatch(
  info: BatchInfo,
  isReplay: boolean,
  signal: AbortSignal,
): WritingBatch {
  const { sink, ...rest } = info;
  return Object.defineProperty({ sink, isReplay, ...rest }, "signal", { value: signal });
}

/** A row that the destination will never take. It becomes a dead letter and counts as delivered. */
export interface RefusedRow {
  readonly uid: string;
  readonly reason: string;
  readonly code?: Extract<DeadLetterCode, "ROW_REFUSED" | "KEY_IN_TWO_PARTITIONS">;
  /** What to keep of the row in the dead letter. */
  readonly value?: unknown;
}

export interface SinkWriter<T, Prepared> {
  /**
   * Runs before the commit and must change nothing outside. It validates the rows, of which there
   * is at least one (but see `takesEmptyResults`), and fixes every key, path and value. The result
   * is logged, so it must be storable as state is; undefined means that there is nothing to write.
   */
  prepare(
    rows: readonly SinkRow<T>[],
    batch: PreparingBatch<T>,
  ): Prepared | undefined | Promise<Prepared | undefined>;
  /**
   * Runs after the commit. It may be repeated by any instance at any time, even after later
   * batches, and must then leave the destination as it is. Throwing means an outage: the shard
   * waits and tries again. Calls for different shards overlap.
   */
  write(prepared: Prepared, batch: WritingBatch): Promise<readonly RefusedRow[] | void>;
  close?(): Promise<void>;
}

export interface SinkContext {
  /** An app setting or environment variable. */
  setting(name: string): string | undefined;
}

export interface Sink<T, Prepared = unknown> {
  /** Unique in the pipeline. Logged outputs belong to this name. */
  readonly name: string;
  /** `at-most-once` never repeats a write, so a crash or failure can lose the batch in flight. */
  readonly delivery?: "at-least-once" | "at-most-once";
  /** Whether it carries out rows that have `isDelete`. If not, it is refused a `changes` stream. */
  readonly takesDeletes?: boolean;
  /** Whether `prepare` is also called, with no rows, for a `complete` result that is empty. */
  readonly takesEmptyResults?: boolean;
  /** Says why the sink cannot take such a stream, if it cannot. The pipeline is then refused. */
  check?(shape: StreamShape): string | undefined;
  /** Called once per process, on first use. Connect lazily: a throw here stops the shard. */
  open(context: SinkContext, shape: StreamShape): SinkWriter<T, Prepared>;
}

/** Something in Azure that a sink or step needs, so that it can be provisioned. */
export interface Resource {
  readonly kind: "table" | "container" | "hub";
  readonly name: string;
  readonly connection: string;
}

/** Logged with each output, since one kind of sink cannot write what another prepared. */
export type SinkKind = "table" | "blob" | "sql" | "event-hub" | "console" | "foreach-batch" | "own";

export function kindOf(sink: Sink<never>): SinkKind {
  return (sink as Partial<BuiltInSink<never, unknown>>).builtIn ?? "own";
}

/** Our own sinks are given the ports as well. These stay out of the public interface. */
export interface BuiltInSink<T, Prepared> extends Sink<T, Prepared> {
  readonly builtIn: SinkKind;
  readonly resources?: readonly Resource[];
  open(context: Services, shape: StreamShape): SinkWriter<T, Prepared>;
}
