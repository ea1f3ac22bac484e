// What a shard or a timer has done lately, in the form in which it is stored.
import { HISTORY_MS, type Metric, type Progress } from "../pipeline/monitor-options.js";
import type { Failure } from "./failure.js";

export const POINT_MS = 15_000;
export const METRIC_POINT_MS = 60_000;
export const MAX_METRICS = 50;
const BATCHES_KEPT = 20;

/** The batches of one POINT_MS. Tuples keep an hour of them to a few kilobytes. */
export type Point = readonly [
  startMs: number,
  batches: number,
  rowsIn: number,
  rowsOut: number,
  deadLetters: number,
  batchMs: number,
  greatestLagMs: number | null,
  lastStateBytes: number,
];

export const TOTALS = [
  "batches",
  "events",
  "rowsIn",
  "rowsOut",
  "late",
  "deadLetters",
  "evaluateMs",
  "commitMs",
  "deliverMs",
] as const;

export type Totals = Readonly<Record<(typeof TOTALS)[number], number>>;

/** Measurements of one of the user's metrics. */
export interface Tally extends Metric {
  count: number;
  sum: number;
  max: number;
  last: number;
  lastAtMs: number;
}

export interface MetricHistory extends Readonly<Tally> {
  readonly points: readonly (readonly [startMs: number, count: number, sum: number, max: number])[];
}

export interface Activity {
  /** Oldest first, as are the other lists. */
  readonly batches: readonly Progress[];
  /** The last batches that had dead letters, however long ago. */
  readonly lettered: readonly Pick<Progress, "generation" | "batchId" | "deliveredAtMs">[];
  readonly points: readonly Point[];
  readonly totals: Totals;
  readonly metrics: readonly MetricHistory[];
  readonly failure: Failure | null;
}

export const NO_ACTIVITY: Activity = {
  batches: [],
  lettered: [],
  points: [],
  totals: Object.fromEntries(TOTALS.map((name) => [name, 0])) as Totals,
  metrics: [],
  failure: null,
};

export type Change =
  | { readonly batch: Progress }
  | { readonly failure: Failure }
  | { readonly succeededAtMs: number }
  | { readonly tally: Tally };

/** Returns `before` itself if nothing changes. Failures over `runGapMs` apart are separate runs. */
export function withChanges(
  before: Activity,
  changes: readonly Change[],
  runGapMs: number,
): Activity {
  return changes.reduce((activity, change) => {
    if ("tally" in change) return withTally(activity, change.tally);
    if ("failure" in change) return withFailure(activity, change.failure, runGapMs);
    if ("succeededAtMs" in change) return withSuccess(activity, change.succeededAtMs);
    // Another instance may have resent one of our batches, and stored it before we could.
    const { batch } = change;
    return isKnown(before, batch) || isKnown(activity, batch)
      ? activity
      : withBatch(activity, batch);
  }, before);
}

function batchMsOf({ evaluateMs, commitMs, deliverMs }: Progress): number {
  return evaluateMs + commitMs + deliverMs;
}

export function greatestOf(values: readonly (number | null | undefined)[]): number | null {
  const known = values.filter((value) => value != null);
  return known.length === 0 ? null : known.reduce((a, b) => Math.max(a, b));
}

export function sumOf<T>(items: readonly T[], valueOf: (item: T) => number | null): number {
  return items.reduce((sum, item) => sum + (valueOf(item) ?? 0), 0);
}

function inLogOrder(a: Progress, b: Progress): number {
  return a.generation - b.generation || a.batchId - b.batchId;
}

function isKnown({ batches }: Activity, batch: Progress): boolean {
  if (batches.some((known) => inLogOrder(known, batch) === 0)) return true;
  const isForgotten = batches.length === BATCHES_KEPT && inLogOrder(batch, batches[0]!) < 0;
  return batch.isReplay && isForgotten;
}

function withBatch(activity: Activity, batch: Progress): Activity {
  const { generation, batchId, deliveredAtMs } = batch;
  const counts = { ...batch, batches: 1 };
  const lettered = batch.deadLetters > 0 ? [{ generation, batchId, deliveredAtMs }] : [];
  return {
    // A resend comes before the batch that keeps failing, so it ends no failure.
    ...(batch.isReplay ? activity : withSuccess(activity, deliveredAtMs)),
    batches: [...activity.batches, batch].sort(inLogOrder).slice(-BATCHES_KEPT),
    lettered: [...activity.lettered, ...lettered].slice(-BATCHES_KEPT),
    totals: Object.fromEntries(TOTALS.map((n) => [n, activity.totals[n] + counts[n]])) as Totals,
    points: withPoint(activity.points, deliveredAtMs, POINT_MS, (startMs, point) => {
      const [, batches = 0, rowsIn = 0, rowsOut = 0, letters = 0, batchMs = 0, lagMs] = point ?? [];
      return [
        startMs,
        batches + 1,
        rowsIn + batch.rowsIn,
        rowsOut + batch.rowsOut,
        letters + batch.deadLetters,
        batchMs + batchMsOf(batch),
        greatestOf([lagMs, batch.lagMs]),
        batch.stateBytes,
      ];
    }),
  };
}

function withSuccess(activity: Activity, atMs: number): Activity {
  const { failure } = activity;
  if (failure === null || failure.isOver || atMs < failure.lastAtMs) return activity;
  return { ...activity, failure: { ...failure, isOver: true } };
}

function withFailure(activity: Activity, next: Failure, runGapMs: number): Activity {
  const last = activity.failure;
  if (last === null) return { ...activity, failure: next };
  const isOlder = next.lastAtMs < last.lastAtMs;
  if (last.isOver || next.lastAtMs - last.lastAtMs > runGapMs) {
    return isOlder ? activity : { ...activity, failure: next };
  }
  const run = { count: last.count + 1, firstAtMs: Math.min(last.firstAtMs, next.firstAtMs) };
  return { ...activity, failure: { ...(isOlder ? last : next), ...run } };
}

function withTally(activity: Activity, tally: Tally): Activity {
  const before = activity.metrics.find((m) => m.name === tally.name && m.kind === tally.kind);
  const history: MetricHistory = {
    ...(before && before.lastAtMs > tally.lastAtMs ? before : tally),
    count: (before?.count ?? 0) + tally.count,
    sum: (before?.sum ?? 0) + tally.sum,
    max: Math.max(before?.max ?? -Infinity, tally.max),
    points: withPoint(before?.points ?? [], tally.lastAtMs, METRIC_POINT_MS, (startMs, point) => {
      const [, count = 0, sum = 0, max = -Infinity] = point ?? [];
      return [startMs, count + tally.count, sum + tally.sum, Math.max(max, tally.max)] as const;
    }),
  };
  // Metrics that the code no longer has are the least recent, and so the first to go.
  const others = activity.metrics.filter(({ name }) => name !== tally.name);
  return { ...activity, metrics: [...others, history].slice(-MAX_METRICS) };
}

/** Updates or adds the point that holds `atMs`, and drops those that are past the history. */
function withPoint<P extends readonly [number, ...unknown[]]>(
  points: readonly P[],
  atMs: number,
  stepMs: number,
  update: (startMs: number, point: P | undefined) => P,
): P[] {
  const startMs = Math.floor(atMs / stepMs) * stepMs;
  const point = points.findLast(([ms]) => ms === startMs);
  return [
    ...points.filter(([ms]) => ms < startMs && ms >= startMs - HISTORY_MS),
    update(startMs, point),
    ...points.filter(([ms]) => ms > startMs),
  ];
}
