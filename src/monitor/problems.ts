// The alert rules. They are pure, so the watchdog, the dashboard and the command line agree.
import { shardName } from "../log/paths.js";
import type { ThresholdSettings } from "../pipeline/monitor-options.js";
import type { Plan } from "../pipeline/plan.js";
import { formatDuration } from "../options/duration.js";
import { type Activity, greatestOf, sumOf } from "./activity.js";
import type { Failure } from "./failure.js";
import { formatNumber, formatSpan, plural } from "./format.js";
import type { Health, PartitionStatus, Problem } from "./status-types.js";
import { deadLettersSince, metricValueSince } from "./summaries.js";

const RETENTION_SHARE = 0.75;
const SHARDS_NAMED = 3;
/** One death is any crash or forced restart. */
const DEATHS_TO_ALERT = 2;

/** The cause of the alert for a search. */
export const DEATHS = "deaths";

export interface Facts {
  readonly nowMs: number;
  /** A generation is also the time at which it began. */
  readonly generation: number | null;
  readonly isStopped: boolean;
  readonly partitions: readonly PartitionStatus[];
  readonly errors: readonly Failure[];
  readonly activities: readonly Activity[];
}

export function isFailing(plan: Plan, failure: Failure | null): boolean {
  if (failure === null || failure.isOver) return false;
  return failure.needsRepair || failure.count >= plan.settings.monitor.failures;
}

export function isStalled({ settings }: Plan, sinceMs: number | null, nowMs: number): boolean {
  return sinceMs !== null && nowMs - sinceMs >= settings.monitor.ackMs + settings.triggerIntervalMs;
}

export function problemsOf(plan: Plan, facts: Facts): Problem[] {
  // Events expire whether or not the stop was on purpose.
  const rules = facts.isStopped
    ? [expiry]
    : [failures, deaths, deadLetters, stalls, standstills, longHolds, expiry, waits, lags];
  const thresholds = facts.isStopped ? [] : plan.settings.monitor.thresholds;
  return [
    ...rules.map((rule) => rule(plan, facts)),
    ...thresholds.flatMap((threshold) => breaches(threshold, facts)),
  ].filter((problem) => problem !== undefined);
}

export function healthOf(facts: Facts, problems: readonly Problem[]): Health {
  if (problems.some(({ kind, cause }) => kind === "Ack" || cause === "failures")) return "failing";
  if (facts.isStopped) return "stopped";
  // Sources hold each other all through a backfill, so only a long hold is a problem.
  const isUnwell = ({ state }: PartitionStatus): boolean => state !== "ok" && state !== "held";
  const isShaky = facts.errors.length > 0 || facts.partitions.some(isUnwell);
  if (problems.length > 0 || isShaky) return "degraded";
  return facts.generation === null ? "not-started" : "healthy";
}

function failures(plan: Plan, { partitions, errors }: Facts): Problem | undefined {
  const failing = partitions.filter(({ state }) => state === "failing");
  const met = [...failing.flatMap((p) => [p.lastError, p.readError]), ...errors];
  const found = met.filter((failure) => failure !== null).filter((f) => isFailing(plan, f));
  if (found.length === 0) return undefined;
  const codes = [...new Set(found.map(({ code }) => code ?? "A service's error"))].join(", ");
  const where = failing.length > 0 ? listed(failing) : "the pipeline";
  const outlook = found.some((f) => f.needsRepair)
    ? "until it is repaired"
    : `after ${plural(greatestOf(found.map((f) => f.count)) ?? 0, "failure")} in a row`;
  return { kind: "Fail", cause: "failures", detail: `${codes} holds up ${where}, ${outlook}.` };
}

function deaths(_: Plan, { partitions }: Facts): Problem | undefined {
  const deadly = partitions.filter(({ search }) => (search?.deaths ?? 0) >= DEATHS_TO_ALERT);
  if (deadly.length === 0) return undefined;
  const times = plural(greatestOf(deadly.map(({ search }) => search?.deaths ?? 0)) ?? 0, "time");
  const detail = `The process has died or frozen ${times} in a row at work on ${listed(deadly)}.`;
  return { kind: "Fail", cause: DEATHS, detail };
}

function deadLetters(plan: Plan, { activities, nowMs }: Facts): Problem | undefined {
  const { above, withinMs } = plan.settings.monitor.deadLetters;
  const count = deadLettersSince(activities, nowMs - withinMs);
  if (count <= above) return undefined;
  const detail = `${plural(count, "dead letter")} in the last ${formatDuration(withinMs)}.`;
  return { kind: "Fail", cause: "dead letters", detail };
}

function stalls(plan: Plan, { partitions, nowMs }: Facts): Problem | undefined {
  const stalled = partitions.filter((p) => isStalled(plan, p.stalledSinceMs, nowMs));
  if (stalled.length === 0) return undefined;
  const span = formatSpan(greatestOf(stalled.map((p) => nowMs - (p.stalledSinceMs ?? nowMs))));
  const detail = `Nothing consumed for ${span} on ${listed(stalled)}, with ${workOf(stalled)} waiting.`;
  return { kind: "Ack", cause: "stalled", detail };
}

/** The early word of a stall, for shards of which no other rule or error says more. */
function standstills(plan: Plan, { partitions, nowMs }: Facts): Problem | undefined {
  const still = partitions.filter(
    (p) => p.state === "stalled" && !isStalled(plan, p.stalledSinceMs, nowMs),
  );
  if (still.length === 0) return undefined;
  const span = formatSpan(greatestOf(still.map((p) => nowMs - (p.notMovingSinceMs ?? nowMs))));
  const detail =
    `${listed(still)} ${still.length === 1 ? "is" : "are"} not moving: nothing committed for ` +
    `${span}, with ${workOf(still)} waiting and no instance at work.`;
  return { kind: "Lag", cause: "not moving", detail };
}

function workOf(partitions: readonly PartitionStatus[]): string {
  const events = sumOf(partitions, ({ backlog }) => backlog);
  return events > 0 ? plural(events, "event") : "unfinished work";
}

function longHolds(plan: Plan, { partitions, nowMs }: Facts): Problem | undefined {
  const long = partitions.filter(({ held }) => isStalled(plan, held?.sinceMs ?? null, nowMs));
  if (long.length === 0) return undefined;
  const span = formatSpan(greatestOf(long.map(({ held }) => held && nowMs - held.sinceMs)));
  return {
    kind: "Lag",
    cause: "held",
    detail: `${describeHolds(long).join(" ")} That has lasted ${span}.`,
  };
}

/** A sentence for each shard that others wait for. */
export function describeHolds(partitions: readonly PartitionStatus[]): string[] {
  const awaited = new Set(partitions.flatMap(({ held }) => held?.waitsFor ?? []));
  return [...awaited].slice(0, SHARDS_NAMED).map((name) => {
    const waiting = partitions.filter(({ held }) => held?.waitsFor === name);
    return `${listed(waiting)} ${waiting.length === 1 ? "waits" : "wait"} for ${name} to catch up.`;
  });
}

function expiry({ settings }: Plan, facts: Facts): Problem | undefined {
  const { hubRetentionMs } = settings.monitor;
  return lagProblem(
    "retention",
    facts,
    "waitMs",
    hubRetentionMs * RETENTION_SHARE,
    (span, on) =>
      `Unread events on ${on} are ${span} old, and expire at ${formatDuration(hubRetentionMs)}.`,
  );
}

function waits({ settings }: Plan, facts: Facts): Problem | undefined {
  const limitMs = settings.monitor.waitMs + settings.triggerIntervalMs;
  return lagProblem(
    "wait",
    facts,
    "waitMs",
    limitMs,
    (span, on) =>
      `Events have waited ${span} on ${on}, over the limit of ${formatDuration(limitMs)}.`,
  );
}

function lags({ settings }: Plan, facts: Facts): Problem | undefined {
  const { lagMs } = settings.monitor;
  return lagProblem(
    "event time",
    facts,
    "lagMs",
    lagMs,
    (span, on) => `Lag is ${span} on ${on}, over the limit of ${formatDuration(lagMs)}.`,
  );
}

function lagProblem(
  cause: string,
  { partitions }: Facts,
  figure: "waitMs" | "lagMs",
  limitMs: number,
  describe: (span: string, shards: string) => string,
): Problem | undefined {
  const over = partitions.filter((partition) => (partition[figure] ?? 0) > limitMs);
  if (over.length === 0) return undefined;
  const span = formatSpan(greatestOf(over.map((partition) => partition[figure])));
  return { kind: "Lag", cause, detail: describe(span, listed(over)) };
}

function breaches(threshold: ThresholdSettings, facts: Facts): Problem[] {
  const { name, kind, above, below, withinMs, statistic } = threshold;
  const sinceMs = facts.nowMs - withinMs;
  const value = metricValueSince(facts.activities, threshold, sinceMs);
  // A new pipeline's counters have not had the time to rise.
  const isTooNew = kind === "counter" && (facts.generation ?? Infinity) > sinceMs;
  if (value === null || (value <= above && (value >= below || isTooNew))) return [];
  const limit = value > above ? `above ${above}` : `below ${below}`;
  const window = kind === "gauge" ? "" : ` in ${formatDuration(withinMs)}`;
  const subject = kind === "histogram" ? `${name} (${statistic})` : name;
  const verb = kind === "counter" ? "rose by" : "is";
  const detail = `${subject} ${verb} ${formatNumber(value)}${window}, which is ${limit}.`;
  return [{ kind: "Metric", cause: `${subject} ${limit}${window}`, detail }];
}

function listed(partitions: readonly PartitionStatus[]): string {
  const names = partitions.slice(0, SHARDS_NAMED).map(shardName).join(", ");
  const others = partitions.length - SHARDS_NAMED;
  return others > 0 ? `${names} and ${others} more` : names;
}
