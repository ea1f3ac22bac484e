import { inOrder } from "../../operators/order/in-order.js";
import { lag } from "../../operators/order/lag.js";
import { trailing } from "../../operators/order/trailing.js";
import { type Item, onItems } from "../../operators/runtime/item.js";
import { type AnyCallback, notPromise } from "../../operators/stateless/transform.js";
import { checkCount, checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import type { Duration } from "../../options/duration.js";
import { APPEND_ONLY } from "../nodes.js";
import type { Callback, WithLate } from "../streams.js";
import { type Aggregates, columnsOf, type Results, type Row } from "./columns.js";
import {
  type StepOptions,
  VERSIONED,
  type Versioned,
  versionOf,
  withinMs,
} from "./step-options.js";
import type { Step, Upstream } from "./upstream.js";

export interface OrderSteps<K, T> {
  /** The same events, by event time, each once the watermark has passed it. */
  inOrder(name: string, options?: Versioned<T>): WithLate<K, T, T>;
  /** Each event, by event time, with an earlier one of its key, or null: SQL's `LAG`. */
  lag(
    name: string,
    options: LagOptions<T>,
  ): WithLate<K, { key: K; event: T; previous: T | null }, T>;
  /** Each event, by event time, with aggregates of its key over the time up to it. */
  trailing<A extends Aggregates<T>>(
    name: string,
    aggregates: A,
    options: TrailingOptions<T>,
  ): WithLate<K, Row<{ key: K; event: T } & Results<A>>, T>;
}

interface LookBack<T> {
  /** How far back to look. An event exactly that much earlier counts. */
  readonly within: Duration;
  /** Picks the events that count. The others still get a row. */
  when?(...given: Parameters<Callback<T, unknown>>): unknown;
}

interface LagOptions<T> extends LookBack<T>, Versioned<T> {
  /** How many events earlier, from 1 to 1,000. Default 1. */
  readonly back?: number;
}

interface TrailingOptions<T> extends LookBack<T> {
  /** Default 1. Raise it when the events' shape or the aggregates change. */
  readonly version?: number;
  /** Runs on each waiting event, and on each event's own accumulators, by column. */
  migrate?(stored: unknown, fromVersion: number, part: "event" | "aggregates"): unknown;
}

type GivenOptions = StepOptions & { readonly back?: number; readonly when?: AnyCallback };

/** A key's earlier events are written together, in each batch that adds one. */
const MAX_BACK = 1000;

export function orderSteps(from: Upstream): object {
  return {
    inOrder: (name: string, options: StepOptions = {}) =>
      from.stateful(name, (where) => inOrderStep(options, where)),
    lag: (name: string, options: GivenOptions = {}) =>
      from.stateful(name, (where) => lagStep(options, where)),
    trailing: (name: string, aggregates: unknown, options: GivenOptions = {}) =>
      from.stateful(name, (where) => trailingStep(aggregates, options, where)),
  };
}

function inOrderStep(options: StepOptions, where: string): Step {
  checkOptionNames(options, VERSIONED, where);
  return { definition: inOrder(), shape: APPEND_ONLY, ...versionOf(options, where) };
}

function lagStep(options: GivenOptions, where: string): Step {
  checkOptionNames(options, ["within", "back", "when", ...VERSIONED], where);
  const back = checkCount(options.back ?? 1, 1, MAX_BACK, `${where}, back`);
  const definition = lag({ ...lookBackOf(options, where), back });
  return { definition, shape: APPEND_ONLY, ...versionOf(options, where) };
}

function trailingStep(aggregates: unknown, options: GivenOptions, where: string): Step {
  checkOptionNames(options, ["within", "when", ...VERSIONED], where);
  const columns = columnsOf(aggregates, where, ["key", "event"]);
  const definition = trailing(columns, lookBackOf(options, where));
  return { definition, shape: APPEND_ONLY, ...versionOf(options, where) };
}

function lookBackOf(options: GivenOptions, where: string) {
  const { when } = options;
  const call = when === undefined ? undefined : onItems(checkSyncFunction(when, `${where}, when`));
  return {
    withinMs: withinMs(options, where),
    counts: (item: Item): boolean => call === undefined || Boolean(notPromise(call(item))),
  };
}
