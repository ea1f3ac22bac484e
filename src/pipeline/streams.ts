import type { Reference } from "../operators/stateless/lookup.js";
import type { MapAsyncOptions } from "../operators/stateless/map-async.js";
import type { MappedBatch } from "../operators/stateless/map-batch.js";
import type { Windows } from "../operators/windows/window.js";
import type { Sink } from "../ports/sink.js";
import type { Key, KeyPart } from "../values/key.js";
import type { EventMetadata } from "../values/metadata.js";
import type { SourceOptions } from "./source-options.js";
import type { FoldSteps } from "./steps/aggregate.js";
import type { AggregateOptions, Aggregates, Results, Row } from "./steps/columns.js";
import type { DedupeSteps } from "./steps/dedupe.js";
import type { JoinSteps } from "./steps/join.js";
import type { OrderSteps } from "./steps/order.js";
import type { ProcessSteps } from "./steps/process.js";
import type { TableSteps } from "./steps/table.js";
import type { WholeWindowedStream, WindowedStream } from "./steps/window.js";

/** Callbacks must not change the event: other branches of the pipeline see the same object. */
export type Callback<T, Result> = (event: T, metadata: EventMetadata) => Result;

/** With a schema, a decoder's records need no type: the schema gives them one. */
type DecodedAndChecked<T> = Omit<SourceOptions<T>, "decode"> &
  Required<Pick<SourceOptions<T>, "schema"> & Pick<SourceOptions<unknown>, "decode">>;

type Unparsed<Format, T> = SourceOptions<T> & { readonly format: Format; readonly schema?: never };

/** Text is iterable too, but nobody means one row per character. */
type Rows<T> = Iterable<T> & object;

export interface PipelineBuilder {
  eventHub(hub: string, options: Unparsed<"text", string>): Stream<string>;
  eventHub(hub: string, options: Unparsed<"binary", Uint8Array>): Stream<Uint8Array>;
  eventHub<T>(hub: string, options: DecodedAndChecked<T>): Stream<T>;
  /** Reads an event hub. Give a `schema`, or name the record's type. */
  eventHub<T = unknown>(hub: string, options?: SourceOptions<T>): Stream<T>;
}

export interface Stream<T> {
  map<U>(transform: Callback<T, U>): Stream<U>;
  filter<U extends T>(keep: (event: T, metadata: EventMetadata) => event is U): Stream<U>;
  filter(keep: Callback<T, unknown>): Stream<T>;
  flatMap<U>(expand: Callback<T, Rows<U>>): Stream<U>;
  /** Keeps the order. A failure is an outage and is retried, unless it is a PermanentError. */
  mapAsync<U>(transform: AsyncCallback<T, U>, options?: MapAsyncOptions): Stream<U>;
  /** Gets each micro-batch whole, so its results can depend on how events were batched. */
  mapBatch<U>(
    transform: (events: T[], batch: MappedBatch) => readonly U[] | Promise<readonly U[]>,
  ): Stream<U>;
  /** Finds each event's row in reference data. `row` is undefined where there is none. */
  lookup<Row, U, Missing = undefined>(
    reference: Reference<Row, Missing>,
    key: Callback<T, Key | undefined>,
    combine: (event: T, row: Row | Missing) => U,
  ): Stream<U>;
  union<Others extends readonly unknown[]>(
    ...others: { [I in keyof Others]: Stream<Others[I]> }
  ): Stream<T | Others[number]>;
  /** `partitioned: true` promises that each key lives on one partition, and skips the shuffle. */
  keyBy<K extends Key | readonly [KeyPart, ...KeyPart[]]>(
    key: Callback<T, K | undefined>,
    options?: { readonly partitioned?: boolean },
  ): KeyedStream<K, T>;
  /** Windows over all events, which then meet on one partition. */
  window(windows: Windows): WholeWindowedStream<T>;
  /** One running result of all events, which then meet on one partition. */
  aggregate<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options?: AggregateOptions<"update" | "complete" | "changes">,
  ): Stream<Row<Results<A>>>;
  /** Returns this stream, so that more sinks or steps can follow. */
  to(sink: Sink<T>): this;
}

/** `signal` aborts when the call has timed out. */
export type AsyncCallback<T, U> = (
  event: T,
  metadata: EventMetadata & { readonly signal: AbortSignal },
) => Promise<U> | U;

/** Steps that make one record of another keep its key. */
export interface KeyedStream<K, T>
  extends
    Stream<T>,
    FoldSteps<K, T>,
    OrderSteps<K, T>,
    DedupeSteps<K, T>,
    TableSteps<K, T>,
    JoinSteps<K, T>,
    ProcessSteps<K, T> {
  map<U>(transform: Callback<T, U>): KeyedStream<K, U>;
  filter<U extends T>(keep: (event: T, metadata: EventMetadata) => event is U): KeyedStream<K, U>;
  filter(keep: Callback<T, unknown>): KeyedStream<K, T>;
  flatMap<U>(expand: Callback<T, Rows<U>>): KeyedStream<K, U>;
  mapAsync<U>(transform: AsyncCallback<T, U>, options?: MapAsyncOptions): KeyedStream<K, U>;
  lookup<Row, U, Missing = undefined>(
    reference: Reference<Row, Missing>,
    key: Callback<T, Key | undefined>,
    combine: (event: T, row: Row | Missing) => U,
  ): KeyedStream<K, U>;

  window(windows: Windows<K>): WindowedStream<K, T>;
  // This overload and the like one below only let the compiler see that this is a Stream.
  window(this: never, windows: Windows): WholeWindowedStream<T>;
  /** Running results per key, over all time. */
  aggregate<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options?: AggregateOptions<"update" | "complete" | "changes">,
  ): KeyedStream<K, Row<{ key: K } & Results<A>>>;
  aggregate<A extends Aggregates<T>>(
    this: never,
    name: string,
    aggregates: A,
  ): Stream<Row<Results<A>>>;
}

export interface WithLate<K, T, Late> extends KeyedStream<K, T> {
  /** The events that came too late, unchanged. If this leads to no sink, they are dead letters. */
  readonly late: KeyedStream<K, Late>;
}
