import { createHash } from "node:crypto";
import { TOTALS } from "./activity.js";
import type { Survey } from "./status.js";
import { type Alert, ALERT_KINDS } from "./status-types.js";
import { metricsOf } from "./summaries.js";

const GAUGES = ["backlog", "waitMs", "lagMs", "watermarkMs", "stateBytes"] as const;

/**
 * Graphite's plain text. It keeps one value per path and moment, so instances that each sent their
 * own share would overwrite each other. The watchdog therefore sends the stored totals.
 */
export function graphiteLines(
  prefix: string,
  pipeline: string,
  { partitions, activities, nowMs }: Survey,
  alerts: readonly Alert[],
): string {
  const lines: string[] = [];
  const add = (path: readonly string[], value: number | null): void => {
    if (!Number.isFinite(value)) return;
    const name = [pipeline, ...path].map(segmentOf).join(".");
    lines.push(`${prefix}.${name} ${value} ${Math.floor(nowMs / 1000)}\n`);
  };
  for (const status of partitions) {
    const shard = ["shards", status.stage, status.partition];
    for (const name of TOTALS) add([...shard, name], status.totals[name]);
    for (const name of GAUGES) add([...shard, name], status[name]);
  }
  for (const { name, kind, count, sum, last } of metricsOf(activities)) {
    const figures = { counter: { total: sum }, gauge: { value: last }, histogram: { count, sum } };
    for (const [figure, value] of Object.entries(figures[kind])) {
      add(["metrics", name, figure], value);
    }
  }
  for (const kind of ALERT_KINDS) {
    add(["alerts", kind], alerts.filter((alert) => alert.kind === kind).length);
  }
  return lines.join("");
}

/** A period would add a level, and a space a field. The hash keeps `a.b` apart from `a_b`. */
function segmentOf(name: string): string {
  if (/^[\w-]+$/.test(name)) return name;
  const hash = createHash("sha256").update(name).digest("hex").slice(0, 6);
  return `${name.replace(/[^\w-]/g, "_")}_${hash}`;
}
