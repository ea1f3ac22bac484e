// Figures for a whole pipeline, from the activity of its shards.
import { HISTORY_MS, type ThresholdSettings } from "../pipeline/monitor-options.js";
import type { Plan } from "../pipeline/plan.js";
import { type Activity, greatestOf, METRIC_POINT_MS, POINT_MS, sumOf } from "./activity.js";
import type { ChartPoint, GraphNode, MetricStatus } from "./status-types.js";

export function graphOf({ nodes, stages }: Plan): GraphNode[] {
  const channels = stages.flatMap((stage) => stage.incoming);
  return nodes.map((node) => ({
    name: node.name,
    kind: node.kind,
    stages: stages.filter((stage) => stage.nodes.includes(node)).map(({ name }) => name),
    inputs: node.inputs.map((input, port) => ({
      from: nodes.indexOf(input),
      isShuffled: channels.some((channel) => channel.step === node && channel.port === port),
    })),
  }));
}

/** A point that straddles `sinceMs` counts whole, unless the last letter came before that time. */
export function deadLettersSince(activities: readonly Activity[], sinceMs: number): number {
  const points = activities
    .filter(({ lettered }) => lettered.some(({ deliveredAtMs }) => deliveredAtMs > sinceMs))
    .flatMap((activity) => activity.points.filter(([startMs]) => startMs + POINT_MS > sinceMs));
  return sumOf(points, ([, , , , deadLetters]) => deadLetters);
}

export function metricsOf(activities: readonly Activity[]): MetricStatus[] {
  const merged = new Map<string, MetricStatus>();
  const histories = activities.flatMap(({ metrics }) => metrics);
  for (const history of histories.sort((a, b) => a.lastAtMs - b.lastAtMs)) {
    const { name, kind, last, lastAtMs } = history;
    const before = merged.get(name)?.kind === kind ? merged.get(name) : undefined;
    const count = history.count + (before?.count ?? 0);
    const sum = history.sum + (before?.sum ?? 0);
    const max = Math.max(history.max, before?.max ?? -Infinity);
    merged.set(name, { name, kind, count, sum, max, last, lastAtMs });
  }
  return [...merged.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** Null if a gauge or a histogram has had no value since then. */
export function metricValueSince(
  activities: readonly Activity[],
  { name, kind, statistic }: ThresholdSettings,
  sinceMs: number,
): number | null {
  const histories = activities
    .flatMap(({ metrics }) => metrics)
    .filter((m) => m.name === name && m.kind === kind && m.lastAtMs > sinceMs)
    .sort((a, b) => a.lastAtMs - b.lastAtMs);
  if (kind === "gauge") return histories.at(-1)?.last ?? null;
  const points = histories
    .flatMap((m) => m.points)
    .filter(([ms]) => ms + METRIC_POINT_MS > sinceMs);
  const total = sumOf(points, ([, , sum]) => sum);
  if (kind === "counter") return total;
  if (statistic === "max") return greatestOf(points.map(([, , , max]) => max));
  return points.length === 0 ? null : total / sumOf(points, ([, count]) => count);
}

export interface ShardActivity {
  readonly activity: Activity;
  readonly isSource: boolean;
}

/**
 * Shards store their batches up to an interval late. The chart ends where all have reported,
 * since a rate that always fell at its end would look like an outage.
 */
export function chartOf(plan: Plan, shards: readonly ShardActivity[], nowMs: number): ChartPoint[] {
  const series = shards.map(({ activity: { points }, isSource }) => ({
    points,
    isSource,
    byTime: new Map(points.map((point) => [point[0], point])),
  }));
  const firstMs = Math.min(...series.map(({ points }) => points[0]?.[0] ?? Infinity));
  const fromMs = Math.max(firstMs, Math.ceil((nowMs - HISTORY_MS) / POINT_MS) * POINT_MS);
  const reportedMs = nowMs - plan.settings.monitor.statusIntervalMs;
  const chart: ChartPoint[] = [];
  for (let startMs = fromMs; startMs + POINT_MS <= reportedMs; startMs += POINT_MS) {
    const at = (list: typeof series) =>
      list.map(({ byTime }) => byTime.get(startMs)).filter((point) => point !== undefined);
    const points = at(series);
    const sourcePoints = at(series.filter(({ isSource }) => isSource));
    const batches = sumOf(points, ([, count]) => count);
    const lastPoints = series.map((shard) => shard.points.findLast(([ms]) => ms <= startMs));
    chart.push({
      startMs,
      rowsInPerSecond: (sumOf(sourcePoints, ([, , rowsIn]) => rowsIn) * 1000) / POINT_MS,
      rowsOutPerSecond: (sumOf(points, ([, , , rowsOut]) => rowsOut) * 1000) / POINT_MS,
      batchMs: batches === 0 ? null : sumOf(points, ([, , , , , batchMs]) => batchMs) / batches,
      lagMs: greatestOf(points.map(([, , , , , , lagMs]) => lagMs)),
      stateBytes: sumOf(lastPoints, (point) => point?.at(-1) ?? 0),
    });
  }
  return chart;
}
