import { invalidPipeline } from "../errors.js";
import {
  checkChoice,
  checkCount,
  checkFunction,
  checkName,
  checkOptionNames,
} from "../options/checks.js";
import { type Duration, durationMs, formatDuration } from "../options/duration.js";

/** What one delivered batch did. */
export interface Progress {
  readonly pipeline: string;
  readonly generation: number;
  readonly stage: string;
  readonly partition: string;
  readonly batchId: number;
  readonly deliveredAtMs: number;
  /** Events read from the hub. In a shuffle stage, each is a chunk of many rows. */
  readonly events: number;
  readonly rowsIn: number;
  /** Rows given to sinks. */
  readonly rowsOut: number;
  readonly rowsBySink: Readonly<Record<string, number>>;
  readonly late: number;
  /** Includes the rows that a sink refused. */
  readonly deadLetters: number;
  readonly stateBytes: number;
  readonly watermarkMs: number | null;
  /** The mean of processing time minus event time; null without rows. */
  readonly lagMs: number | null;
  /** Events after this batch, as the hub said up to 10 seconds ago; null if it did not answer. */
  readonly backlog: number | null;
  readonly evaluateMs: number;
  readonly commitMs: number;
  readonly deliverMs: number;
  /** True if the batch may have been reported before, here or by another instance. */
  readonly isReplay: boolean;
}

export type ProgressListener = (progress: Progress) => unknown;

/** Made by `counter`, `gauge` or `histogram`. */
export interface Metric {
  readonly name: string;
  readonly kind: "counter" | "gauge" | "histogram";
}

/** Judges a counter's rise, a gauge's last value, or a histogram's mean or greatest value. */
export interface Threshold {
  readonly metric: Metric;
  readonly above?: number;
  readonly below?: number;
  /** How far back to look, up to "1h". Default "5m", or "1h" for a gauge. */
  readonly within?: Duration;
  /** For a histogram. Default "mean". */
  readonly statistic?: "mean" | "max";
}

export interface AlertOptions {
  /** Fail, after this many failures in a row. Default 5. One that needs a repair is enough. */
  readonly failures?: number;
  /** Fail, on too many dead letters. Default `{ above: 0, within: "15m" }`. */
  readonly deadLetters?: { readonly above?: number; readonly within?: Duration } | false;
  /** Ack, when events wait and none is consumed for this long. Default "5m". */
  readonly ack?: Duration | false;
  /** Lag, when the next event has been in the hub for this long. Default "15m". */
  readonly wait?: Duration | false;
  /** Lag, when processing time is this far past event time. Off unless it is set. */
  readonly lag?: Duration | false;
  /** How long the hubs keep events: Lag, when the next event is 75% that old. Default "1d". */
  readonly hubRetention?: Duration | false;
  readonly thresholds?: readonly Threshold[];
  /** The name of a setting that holds a URL, to which each raise and clear is posted. */
  readonly webhook?: string;
}

export interface MonitorOptions {
  /** Called after each batch, and never waited for. What it throws is logged. */
  readonly onProgress?: ProgressListener | readonly ProgressListener[];
  readonly alerts?: AlertOptions;
  /** `setting` names the setting that holds `host:port`. The default prefix is "onceflow". */
  readonly graphite?: { readonly setting: string; readonly prefix?: string };
  /** How often a working shard stores its status, up to "5m". Default "30s". */
  readonly statusInterval?: Duration;
  /** How often the watchdog judges the alerts, up to "15m". Default "1m". */
  readonly watchdogInterval?: Duration;
}

export interface ThresholdSettings extends Metric {
  readonly above: number;
  readonly below: number;
  readonly withinMs: number;
  readonly statistic: "mean" | "max";
}

/** A limit that is switched off is Infinity. */
export interface MonitorSettings {
  readonly listeners: readonly ProgressListener[];
  readonly statusIntervalMs: number;
  readonly watchdogIntervalMs: number;
  readonly graphite: { readonly setting: string; readonly prefix: string } | undefined;
  readonly webhookSetting: string | undefined;
  readonly failures: number;
  readonly deadLetters: { readonly above: number; readonly withinMs: number };
  readonly ackMs: number;
  readonly waitMs: number;
  readonly lagMs: number;
  readonly hubRetentionMs: number;
  readonly thresholds: readonly ThresholdSettings[];
}

/** How much of the past the stored status holds. */
export const HISTORY_MS = 3_600_000;

const OPTION_NAMES = ["onProgress", "alerts", "graphite", "statusInterval", "watchdogInterval"];
const ALERT_NAMES = [
  "failures",
  "deadLetters",
  "ack",
  "wait",
  "lag",
  "hubRetention",
  "thresholds",
  "webhook",
] satisfies (keyof AlertOptions)[];

export function monitorSettingsOf(options: MonitorOptions, where: string): MonitorSettings {
  const at = (option: string): string => `${where}.${option}`;
  checkOptionNames(options, OPTION_NAMES, where);
  const { alerts = {}, onProgress = [], graphite } = options;
  checkOptionNames(alerts, ALERT_NAMES, at("alerts"));
  const { deadLetters = {}, thresholds = [], webhook } = alerts;
  if (deadLetters !== false) {
    checkOptionNames(deadLetters, ["above", "within"], at("alerts.deadLetters"));
  }
  if (!Array.isArray(thresholds)) throw invalidPipeline(at("alerts.thresholds"), "give an array.");

  const { statusInterval = "30s", watchdogInterval = "1m" } = options;
  const statusIntervalMs = between(statusInterval, 100, 300_000, at("statusInterval"));
  const watchdogIntervalMs = scheduleMs(watchdogInterval, at("watchdogInterval"));
  // In a shorter window, something could come and go between two looks.
  const shortestMs = statusIntervalMs + watchdogIntervalMs;
  const windowMs: WindowOf = (within, defaultMs, option) =>
    between(within ?? Math.max(defaultMs, shortestMs), shortestMs, HISTORY_MS, `${option}.within`);
  const limitMs = (name: "ack" | "wait" | "lag" | "hubRetention", preset: Duration | false) => {
    const limit = alerts[name] ?? preset;
    return limit === false ? Infinity : durationMs(limit, at(`alerts.${name}`), 1);
  };
  const letters = deadLetters === false ? { above: Infinity } : deadLetters;
  return {
    listeners: [onProgress].flat().map((listener) => checkFunction(listener, at("onProgress"))),
    statusIntervalMs,
    watchdogIntervalMs,
    graphite: graphite === undefined ? undefined : graphiteOf(graphite, at("graphite")),
    webhookSetting:
      webhook === undefined ? undefined : checkName(webhook, "setting", at("alerts.webhook")),
    failures: checkCount(alerts.failures ?? 5, 1, 1e6, at("alerts.failures")),
    deadLetters: {
      above: checkNumber(letters.above ?? 0, at("alerts.deadLetters.above"), 0),
      withinMs: windowMs(letters.within, 900_000, at("alerts.deadLetters")),
    },
    ackMs: limitMs("ack", "5m"),
    waitMs: limitMs("wait", "15m"),
    lagMs: limitMs("lag", false),
    hubRetentionMs: limitMs("hubRetention", "1d"),
    thresholds: (thresholds as readonly Threshold[]).map((threshold, index) =>
      thresholdOf(threshold, windowMs, at(`alerts.thresholds[${index}]`)),
    ),
  };
}

type WindowOf = (within: Duration | undefined, defaultMs: number, where: string) => number;

function thresholdOf(threshold: Threshold, windowMs: WindowOf, where: string): ThresholdSettings {
  checkOptionNames(threshold, ["metric", "above", "below", "within", "statistic"], where);
  const { metric, above, below, within, statistic } = threshold;
  if (!["counter", "gauge", "histogram"].includes(metric?.kind)) {
    throw invalidPipeline(where, "`metric` must be what counter, gauge or histogram returned.");
  }
  if (above === undefined && below === undefined) {
    throw invalidPipeline(where, "give `above`, `below` or both.");
  }
  if (statistic !== undefined && metric.kind !== "histogram") {
    throw invalidPipeline(where, "only a histogram has a `statistic`.");
  }
  const limits = {
    above: checkNumber(above ?? Infinity, `${where}.above`),
    below: checkNumber(below ?? -Infinity, `${where}.below`),
  };
  if (limits.below > limits.above) {
    throw invalidPipeline(where, "`below` is greater than `above`, so every value would alert.");
  }
  return {
    name: metric.name,
    kind: metric.kind,
    ...limits,
    withinMs: windowMs(within, metric.kind === "gauge" ? HISTORY_MS : 300_000, where),
    statistic: checkChoice(statistic, ["mean", "max"], `${where}.statistic`),
  };
}

function graphiteOf(
  options: NonNullable<MonitorOptions["graphite"]>,
  where: string,
): MonitorSettings["graphite"] {
  checkOptionNames(options, ["setting", "prefix"], where);
  const { setting, prefix = "onceflow" } = options;
  if (typeof prefix !== "string" || !/^[\w-]+(\.[\w-]+)*$/.test(prefix)) {
    throw invalidPipeline(`${where}.prefix`, 'use words joined by periods, such as "prod.jobs".');
  }
  return { setting: checkName(setting, "setting", `${where}.setting`), prefix };
}

function checkNumber(value: number, where: string, least = -Infinity): number {
  if (typeof value === "number" && value >= least) return value;
  throw invalidPipeline(where, `give a number${least > -Infinity ? ` from ${least} up` : ""}.`);
}

function between(duration: Duration, leastMs: number, mostMs: number, where: string): number {
  const ms = durationMs(duration, where, leastMs);
  if (ms <= mostMs) return ms;
  throw invalidPipeline(where, `use at most ${formatDuration(mostMs)}.`);
}

/** A timer's schedule repeats every minute or hour, so only their divisors fire evenly. */
function scheduleMs(interval: Duration, where: string): number {
  const ms = between(interval, 1000, 900_000, where);
  const [unitMs, cycleMs] = ms < 60_000 ? [1000, 60_000] : [60_000, 3_600_000];
  if (ms % unitMs === 0 && cycleMs % ms === 0) return ms;
  throw invalidPipeline(where, "use seconds that divide a minute, or minutes that divide an hour.");
}
