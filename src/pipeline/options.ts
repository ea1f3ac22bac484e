import { invalidPipeline } from "../errors.js";
import { DEFAULT_HUB_CONNECTION, DEFAULT_STORAGE_CONNECTION } from "../ports/services.js";
import { type Duration, durationMs } from "../options/duration.js";
import {
  checkChoice,
  checkCount,
  checkName,
  checkOptionNames,
  checkRecord,
  checkText,
  checkTextList,
} from "../options/checks.js";

import { type MonitorOptions, type MonitorSettings, monitorSettingsOf } from "./monitor-options.js";

const MIB = 1024 * 1024;

export interface PipelineOptions {
  /** Forms at most one batch per interval, unless one fills up. Default: as events arrive. */
  readonly triggerInterval?: Duration;
  /** How often a timer looks for work that no event will bring. Default "5s". */
  readonly tickInterval?: Duration;
  /** Whether the log keeps raw `"events"` (the default) or only their `"offsets"`. */
  readonly log?: "events" | "offsets";
  /** How long to keep log that recovery no longer needs. Default "7d". */
  readonly retention?: Duration;
  /** Default 10,000. */
  readonly maxBatchEvents?: number;
  /** A batch ends with the event that takes its bodies to this size. Default 3 MiB. */
  readonly maxBatchBytes?: number;
  /**
   * Roughly the most that one step may make in a batch, which is cut to fit. Default: four times
   * `maxBatchBytes` and 400 for each of `maxBatchEvents`, and at least 16 MiB.
   */
  readonly maxStepBytes?: number;
  /** A shard whose state would pass this size stops. Default 256 MiB. */
  readonly maxStateBytes?: number;
  /** A write to a sink that takes longer is tried again. Default "5m". */
  readonly sinkTimeout?: Duration;
  /**
   * The limit on a call of `mapBatch`, `decode` or a schema, and on how long any callback may keep
   * the thread. Default "30s".
   */
  readonly callbackTimeout?: Duration;
  /** What a bad event does: become a `"dead-letter"` (the default), or `"halt"` its shard. */
  readonly onError?: "dead-letter" | "halt";
  /** What events that expired unread do: `"halt"` the shard (the default), or get logged. */
  readonly onDataLoss?: "halt" | "continue";
  /** The blob container for the log and the dead letters. Default "onceflow". */
  readonly container?: string;
  /** The setting that names the container's storage account. Default "AzureWebJobsStorage". */
  readonly connection?: string;
  readonly shuffle?: ShuffleOptions;
  /** Progress listeners, metrics and alerts. */
  readonly monitor?: MonitorOptions;
  /** Steps and sinks that an earlier deployment knew by another name, as `{ old: "new" }`. */
  readonly renamed?: Readonly<Record<string, string>>;
  /** Steps and sinks that are gone, and whose stored state and outputs may be thrown away. */
  readonly discard?: readonly string[];
}

export interface ShuffleOptions {
  /** Shuffle hubs are named `<hubPrefix>-shuffle-1` and so on. Default: the pipeline's name. */
  readonly hubPrefix?: string;
  /** Default "EventHubConnection". */
  readonly connection?: string;
  /** Default "onceflow". `false` where hubs can have no second consumer group. */
  readonly fetchConsumerGroup?: string | false;
  /** The largest event that the hub takes. Default 250,000, which every tier does; at most 1,000,000. */
  readonly maxChunkBytes?: number;
  /** How many partitions of each shuffle hub share the keys, from 1 to 1,024. Default: all. */
  readonly partitions?: number;
}

export interface PipelineSettings {
  readonly triggerIntervalMs: number;
  readonly tickIntervalMs: number;
  readonly log: "events" | "offsets";
  readonly retentionMs: number;
  readonly maxBatchEvents: number;
  readonly maxBatchBytes: number;
  readonly maxStepBytes: number;
  readonly maxStateBytes: number;
  readonly callbackTimeoutMs: number;
  readonly sinkTimeoutMs: number;
  readonly onError: "dead-letter" | "halt";
  readonly onDataLoss: "halt" | "continue";
  readonly container: string;
  readonly connection: string;
  readonly shuffle: {
    readonly hubPrefix: string;
    readonly connection: string;
    readonly fetchConsumerGroup: string | undefined;
    readonly maxChunkBytes: number;
    readonly partitions: number | undefined;
  };
  readonly monitor: MonitorSettings;
  readonly renamed: ReadonlyMap<string, string>;
  readonly discard: ReadonlySet<string>;
}

const OPTION_NAMES = [
  "triggerInterval",
  "tickInterval",
  "log",
  "retention",
  "maxBatchEvents",
  "maxBatchBytes",
  "maxStepBytes",
  "maxStateBytes",
  "callbackTimeout",
  "sinkTimeout",
  "onError",
  "onDataLoss",
  "container",
  "connection",
  "shuffle",
  "monitor",
  "renamed",
  "discard",
] satisfies (keyof PipelineOptions)[];

export function settingsOf(name: string, options: PipelineOptions): PipelineSettings {
  const at = (option: string): string => `pipeline "${name}", ${option}`;
  checkOptionNames(options, OPTION_NAMES, `pipeline "${name}"`);
  const { shuffle = {}, discard = [] } = options;
  checkOptionNames(
    shuffle,
    ["hubPrefix", "connection", "fetchConsumerGroup", "maxChunkBytes", "partitions"],
    at("shuffle"),
  );
  checkTextList(discard, at("discard"));
  checkRecord(options.renamed ?? {}, at("renamed"));
  for (const newName of Object.values(options.renamed ?? {})) checkText(newName, at("renamed"));
  const storage = options.connection ?? DEFAULT_STORAGE_CONNECTION;
  const hubs = shuffle.connection ?? DEFAULT_HUB_CONNECTION;
  const chunkBytes = shuffle.maxChunkBytes ?? 250_000;
  const maxBatchEvents = checkCount(options.maxBatchEvents ?? 10_000, 1, 1e6, at("maxBatchEvents"));
  const maxBatchBytes = checkCount(
    options.maxBatchBytes ?? 3 * MIB,
    1,
    128 * MIB,
    at("maxBatchBytes"),
  );
  // Enough for a full batch that does not grow.
  const stepBytes =
    options.maxStepBytes ?? Math.max(16 * MIB, 4 * maxBatchBytes + 400 * maxBatchEvents);
  const stateBytes = options.maxStateBytes ?? 256 * MIB;
  return {
    triggerIntervalMs: durationMs(options.triggerInterval ?? 0, at("triggerInterval")),
    tickIntervalMs: tickIntervalMs(options.tickInterval ?? "5s", at("tickInterval")),
    log: checkChoice(options.log, ["events", "offsets"], at("log")),
    retentionMs: durationMs(options.retention ?? "7d", at("retention")),
    maxBatchEvents,
    maxBatchBytes,
    maxStepBytes: checkCount(stepBytes, 1, 1024 * MIB, at("maxStepBytes")),
    callbackTimeoutMs: durationMs(options.callbackTimeout ?? "30s", at("callbackTimeout"), 1),
    maxStateBytes: checkCount(stateBytes, 1, 4096 * MIB, at("maxStateBytes")),
    sinkTimeoutMs: durationMs(options.sinkTimeout ?? "5m", at("sinkTimeout"), 1),
    onError: checkChoice(options.onError, ["dead-letter", "halt"], at("onError")),
    onDataLoss: checkChoice(options.onDataLoss, ["halt", "continue"], at("onDataLoss")),
    container: checkName(options.container ?? "onceflow", "container", at("container")),
    connection: checkName(storage, "setting", at("connection")),
    shuffle: {
      hubPrefix: checkName(shuffle.hubPrefix ?? name, "hub", at("shuffle.hubPrefix")),
      connection: checkName(hubs, "setting", at("shuffle.connection")),
      fetchConsumerGroup: fetchGroupOf(shuffle.fetchConsumerGroup, at("shuffle")),
      maxChunkBytes: checkCount(chunkBytes, 2048, 1_000_000, at("shuffle.maxChunkBytes")),
      partitions:
        shuffle.partitions === undefined
          ? undefined
          : checkCount(shuffle.partitions, 1, 1024, at("shuffle.partitions")),
    },
    monitor: monitorSettingsOf(options.monitor ?? {}, at("monitor")),
    renamed: new Map(Object.entries(options.renamed ?? {})),
    discard: new Set(discard),
  };
}

export function fetchGroupOf(group: string | false | undefined, where: string): string | undefined {
  return group === false ? undefined : checkName(group ?? "onceflow", "consumer group", where);
}

/** A timer's schedule repeats every minute or hour, so only their divisors tick evenly. */
function tickIntervalMs(interval: Duration, where: string): number {
  const ms = durationMs(interval, where, 1000);
  const [unitMs, cycleMs] = ms < 60_000 ? [1000, 60_000] : [60_000, 3_600_000];
  if (ms % unitMs === 0 && cycleMs % ms === 0) return ms;
  throw invalidPipeline(where, "use seconds that divide a minute, or minutes that divide an hour.");
}
