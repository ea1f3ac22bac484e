import { checkOptionNames } from "../../options/checks.js";
import type { EventMetadata } from "../../values/metadata.js";

/** Reads one value from an event. Null and undefined are skipped, as in SQL. */
export type Selector<T, V> = (event: T, metadata: EventMetadata) => V | null | undefined;

/**
 * Turns many events into one result. The accumulator is stored between batches, so it must be
 * storable. `add` and `merge` may change their first argument, and must return the accumulator.
 */
export interface UserAggregate<T, Accumulator, Result = Accumulator> {
  initial(): Accumulator;
  add(accumulator: Accumulator, event: T, metadata: EventMetadata): Accumulator;
  /**
   * Needed under session windows, which join when an event falls between them. It also makes
   * `trailing` and `sliding` quick.
   */
  merge?(earlier: Accumulator, later: Accumulator): Accumulator;
  /** By default the result is the accumulator. */
  result?(accumulator: Accumulator): Result;
}

/**
 * A built-in aggregate. Only `select` and `check` may refuse an event, and the engine calls those
 * of all a step's aggregates before any `add`, so a refused event leaves no trace.
 */
export interface BuiltInAggregate<T, Input, Accumulator, Result> {
  /** Names the accumulator's form, and every parameter that it depends on. It is stored. */
  readonly kind: string;
  /** The user's callback, if there is one. Without one, the input is the event itself. */
  readonly select: Selector<T, unknown> | undefined;
  /**
   * Gets a value that is neither null nor undefined. Throws a BAD_VALUE Refusal if it is unfit.
   * The input that it returns is storable.
   */
  check(selected: unknown): Input;
  /** Refuses an input that cannot go into this accumulator, such as text among numbers. */
  checkAgainst?(accumulator: Accumulator, input: Input): void;
  initial(): Accumulator;
  add(accumulator: Accumulator, input: Input, timeMs: number, finerNs: number): Accumulator;
  /**
   * Takes back an input that was added. The result is then exactly what it would have been without
   * that input, in value and in type. An aggregate that cannot promise this has no `retract`.
   * The accumulator must have begun as `initialRetractable()`, if the aggregate has that.
   */
  retract?(accumulator: Accumulator, input: Input): Accumulator;
  /** A start that keeps what `retract` needs, where the stored form of `initial()` does not. */
  initialRetractable?(): Accumulator;
  /** Never throws. It may change `earlier`, and reuse parts of `later`. */
  merge(earlier: Accumulator, later: Accumulator): Accumulator;
  /** Shares nothing mutable with the accumulator. */
  result(accumulator: Accumulator): Result;
}

declare const types: unique symbol;

/** One column of an `aggregate` step: made by `count`, `sum` and the like, or by `aggregator`. */
export interface Aggregate<T, Result> {
  readonly [types]?: (event: T) => Result;
  /** Not part of the public interface. */
  readonly definition: unknown;
}

export type AggregateDefinition =
  | { readonly builtIn: BuiltInAggregate<unknown, unknown, unknown, unknown> }
  | { readonly user: UserAggregate<unknown, unknown, unknown> };

export function builtIn<T, Input, Accumulator, Result>(
  aggregate: BuiltInAggregate<T, Input, Accumulator, Result>,
): Aggregate<T, Result> {
  return { definition: { builtIn: aggregate } };
}

/** Defines an aggregate of your own. */
export function aggregator<T, Accumulator, Result = Accumulator>(
  aggregate: UserAggregate<T, Accumulator, Result>,
): Aggregate<T, Result> {
  // An instance of a class may have fields of its own, which its methods use.
  const isInstance =
    typeof aggregate?.add === "function" && Object.getPrototypeOf(aggregate) !== Object.prototype;
  if (!isInstance) checkOptionNames(aggregate, ["initial", "add", "merge", "result"], "aggregator");
  return { definition: { user: aggregate } };
}
