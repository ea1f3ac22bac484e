import type { Aggregate } from "../operators/aggregates/aggregate.js";
import type { Reference } from "../operators/stateless/lookup.js";
import type { MapAsyncOptions } from "../operators/stateless/map-async.js";
import type { MappedBatch } from "../operators/stateless/map-batch.js";
import type { ProcessHandlers } from "../operators/process/key-context.js";
import type { Windows } from "../operators/windows/window.js";
import type { Sink } from "../ports/sink.js";
import type { Duration } from "../options/duration.js";
import type { Key, KeyPart } from "../values/key.js";
import type { EventMetadata } from "../values/metadata.js";
import type { SourceOptions } from "./source-options.js";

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
  lookup<Row, U>(
    reference: Reference<Row>,
    key: Callback<T, Key | undefined>,
    combine: (event: T, row: Row | undefined) => U,
  ): Stream<U>;
  union<Others extends readonly unknown[]>(
    ...others: { [I in keyof Others]: Stream<Others[I]> }
  ): Stream<T | Others[number]>;
  /** `partitioned: true` promises that each key lives on one partition, and skips the shuffle. */
  keyBy<K extends Key | readonly [KeyPart, ...KeyPart[]]>(
    key: Callback<T, K | undefined>,
    options?: { readonly partitioned?: boolean },
  ): KeyedStream<K, T>;
  /** Returns this stream, so that more sinks or steps can follow. */
  to(sink: Sink<T>): this;
}

/** `signal` aborts when the call has timed out. */
export type AsyncCallback<T, U> = (
  event: T,
  metadata: EventMetadata & { readonly signal: AbortSignal },
) => Promise<U> | U;

/** Steps that make one record of another keep its key. */
export interface KeyedStream<K, T> extends Stream<T> {
  map<U>(transform: Callback<T, U>): KeyedStream<K, U>;
  filter<U extends T>(keep: (event: T, metadata: EventMetadata) => event is U): KeyedStream<K, U>;
  filter(keep: Callback<T, unknown>): KeyedStream<K, T>;
  flatMap<U>(expand: Callback<T, Rows<U>>): KeyedStream<K, U>;
  mapAsync<U>(transform: AsyncCallback<T, U>, options?: MapAsyncOptions): KeyedStream<K, U>;
  lookup<Row, U>(
    reference: Reference<Row>,
    key: Callback<T, Key | undefined>,
    combine: (event: T, row: Row | undefined) => U,
  ): KeyedStream<K, U>;

  window(windows: Windows): WindowedStream<K, T>;
  /** Running results per key, over all time. */
  aggregate<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options?: AggregateOptions<"update" | "complete">,
  ): KeyedStream<K, Row<{ key: K } & Results<A>>>;
  /** Each key starts from a copy of `initial`. `step` may change the value, and must return it. */
  fold<V>(
    name: string,
    initial: V,
    step: (value: V, event: T, metadata: EventMetadata) => V,
    options?: Versioned<V> & { readonly emit?: "update" | "complete" },
  ): KeyedStream<K, { key: K; value: V }>;
  /** Drops an event if one with its key, at most `within` away in event time, was kept. */
  dedupe(name: string, options: { readonly within: Duration }): WithLate<K, T, T>;
  /** Your own state and timers, per key. */
  process<State = undefined, FromEvent = never, FromTimer = never>(
    name: string,
    handlers: ProcessHandlers<K, T, State, FromEvent, FromTimer> & Versioned<NoInfer<State>>,
  ): KeyedStream<K, FromEvent | FromTimer>;
  /** Pairs events that share a key and are at most `within` apart in event time. */
  join<Right, Type extends JoinType = "inner", RightKey extends K | null = K>(
    name: string,
    other: KeyedStream<RightKey, Right>,
    options: JoinOptions<Type, T | Right>,
  ): Joined<Type extends "full" ? K | RightKey : K, T, Right, Type>;
}

export interface WindowedStream<K, T> {
  aggregate<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options?: AggregateOptions<"append" | "update" | "complete">,
  ): WithLate<K, Row<{ key: K; windowStart: Date; windowEnd: Date } & Results<A>>, T>;
}

export interface WithLate<K, T, Late> extends KeyedStream<K, T> {
  /** The events that came too late, unchanged. If this leads to no sink, they are dead letters. */
  readonly late: KeyedStream<K, Late>;
}

/** How a step's stored state follows a change in its shape. */
export interface Versioned<State> {
  /** Default 1. Raise it when the state's shape changes. */
  readonly version?: number;
  /** Runs once on each stored value that has a lower version. */
  migrate?(stored: unknown, fromVersion: number): State;
}

/** `migrate` gets and returns accumulators by column. A column that it leaves out starts empty. */
export interface AggregateOptions<Emit> {
  readonly emit?: Emit;
  readonly version?: number;
  migrate?(stored: Record<string, unknown>, fromVersion: number): Record<string, unknown>;
}

export type JoinType = "inner" | "left" | "full";

export interface JoinOptions<Type, Event> {
  readonly within: Duration;
  /** Default "inner". In the others, the side of an event that found no match is null. */
  readonly type?: Type;
  readonly version?: number;
  /** Runs once on each waiting event that has a lower version. */
  migrate?(stored: unknown, fromVersion: number, side: "left" | "right"): Event;
}

type Joined<K, Left, Right, Type> = WithLate<K, JoinRow<K, Left, Right, Type>, Left | Right>;

export interface JoinRow<K, Left, Right, Type> {
  key: K;
  left: Type extends "full" ? Left | null : Left;
  right: Type extends "inner" ? Right : Right | null;
}

export type Aggregates<T> = Readonly<Record<string, Aggregate<T, unknown>>>;

type Results<A> = { [N in keyof A]: A[N] extends Aggregate<never, infer R> ? R : never };
type Row<Fields> = { -readonly [N in keyof Fields]: Fields[N] } & {};
