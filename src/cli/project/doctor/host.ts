import { tickName, triggerName, watchdogName } from "../../../azure/function-names.js";
import { readSetting } from "../../../azure/settings.js";
import { STEP_FOR_MS } from "../../../engine/batch/batch-run.js";
import { type HostOption, isDisabled } from "../../../local/host/app-config.js";
import { INVOCATION_WORKS_FOR_MS } from "../../../monitor/monitored-runtime.js";
import type { App } from "../load-app.js";
import { about, type Finding } from "./finding.js";

const BUNDLE = "Microsoft.Azure.Functions.ExtensionBundle";
const DEFAULT_TIMEOUT = "00:30:00";
/** For loading the shard, the append and a snapshot. */
const MARGIN_MS = 4 * 60_000;
const SMALL_BATCH_EVENTS = 100;

/** What the Functions host is told, by host.json and by settings. The app has already loaded. */
export function checkHost(app: App): Finding[] {
  const { option } = app.config;
  const findings = [
    ...runtime(option),
    ...triggers(option, app),
    ...timeout(option, app),
    ...logging(option, app),
  ];
  if (findings.length === 0) findings.push(report.ok("suits onceflow"));
  return [...findings, ...hostSettings(app)];
}

const report = about("host", "host.json");

function* runtime(option: HostOption): Iterable<Finding> {
  if (option("version") !== "2.0") {
    yield report.error("its version is not 2.0", 'Set "version": "2.0".');
  }
  const isBundled = option("extensionBundle.id")?.toLowerCase().startsWith(BUNDLE.toLowerCase());
  if (!isBundled || !/^[[(]?\s*4\./.test(option("extensionBundle.version") ?? "")) {
    yield report.error(
      "it does not name version 4 of the extension bundle, which has the Event Hubs trigger",
      `Set "extensionBundle": { "id": "${BUNDLE}", "version": "[4.0.0, 5.0.0)" }.`,
    );
  }
}

function* triggers(option: HostOption, { config, plans }: App): Iterable<Finding> {
  const { maxBatchEvents, prefetchEvents, batchesPerCheckpoint } = config.eventHubs;
  if (Number(option("extensions.eventHubs.minEventBatchSize")) > maxBatchEvents) {
    yield report.error(
      "minEventBatchSize is above maxEventBatchSize, which the host refuses",
      "Lower extensions.eventHubs.minEventBatchSize.",
    );
  }
  if (maxBatchEvents <= SMALL_BATCH_EVENTS) {
    yield report.warning(
      `a batch holds at most ${maxBatchEvents} events, and each batch costs a storage write`,
      "Set extensions.eventHubs.maxEventBatchSize to 1000, and prefetchCount to 2000.",
    );
  } else if (prefetchEvents < maxBatchEvents) {
    yield report.warning(
      `only ${prefetchEvents} events are read ahead, so a batch of ${maxBatchEvents} seldom fills`,
      `Set extensions.eventHubs.prefetchCount to ${2 * maxBatchEvents}.`,
    );
  }
  if (batchesPerCheckpoint === Infinity) {
    yield report.warning(
      "host checkpoints are off, so every restart reads the hubs again and scaling misjudges them",
      "Remove extensions.eventHubs.enableCheckpointing.",
    );
  }
  const start = option("extensions.eventHubs.initialOffsetOptions.type") ?? "fromStart";
  for (const { name, stages } of plans) {
    const stage = stages.find(({ fetchConsumerGroup }) => fetchConsumerGroup === undefined);
    if (stage && start.toLowerCase() !== "fromstart") {
      yield report.warning(
        `the trigger may skip the first events of hub "${stage.hub}", and pipeline "${name}" ` +
          "has no consumer group to fetch them through",
        'Set extensions.eventHubs.initialOffsetOptions.type to "fromStart".',
      );
    }
  }
}

function* timeout(option: HostOption, { plans }: App): Iterable<Finding> {
  const text = option("functionTimeout") ?? DEFAULT_TIMEOUT;
  const timeoutMs = timeSpanMs(text);
  if (timeoutMs === undefined) {
    yield report.error(
      "functionTimeout is not a time span",
      `Write it as hours, minutes and seconds, such as "${DEFAULT_TIMEOUT}".`,
    );
    return;
  }
  for (const { name, settings } of plans) {
    const longestMs = INVOCATION_WORKS_FOR_MS + STEP_FOR_MS + settings.sinkTimeoutMs;
    if (timeoutMs > longestMs) continue;
    yield report.warning(
      `functionTimeout is ${text}, and an invocation of pipeline "${name}" may take ` +
        `${timeSpanOf(longestMs)}: it starts batches for ${timeSpanOf(INVOCATION_WORKS_FOR_MS)}, ` +
        `evaluates the last for about ${timeSpanOf(STEP_FOR_MS)}, and then has its ` +
        "sinkTimeout. A timeout restarts the process, with every shard in it",
      `Set functionTimeout to "${timeSpanOf(longestMs + MARGIN_MS)}" or more, or lower sinkTimeout.`,
    );
  }
}

/** Azure's alert rules wait for traces, which the host can filter out or sample away. */
function* logging(option: HostOption, { config }: App): Iterable<Finding> {
  const level = option("logging.logLevel.Function") ?? option("logging.logLevel.default");
  if (/^(critical|none)$/i.test(level ?? "")) {
    yield report.warning(
      `the log level is ${level}, which hides alerts`,
      'Set logging.logLevel.Function to "Information".',
    );
  }
  const sampling = "logging.applicationInsights.samplingSettings";
  const isSampled =
    readSetting(config.settings, "APPLICATIONINSIGHTS_CONNECTION_STRING") !== undefined &&
    option(`${sampling}.isEnabled`)?.toLowerCase() !== "false" &&
    !/\btrace\b/i.test(option(`${sampling}.excludedTypes`) ?? "");
  if (isSampled) {
    yield report.warning(
      "Application Insights samples traces, so it can drop an alert",
      `Set ${sampling}.excludedTypes to "Trace;Exception".`,
    );
  }
}

function* hostSettings({ config: { settings }, plans }: App): Iterable<Finding> {
  const language = readSetting(settings, "FUNCTIONS_WORKER_RUNTIME");
  if (language !== undefined && language.toLowerCase() !== "node") {
    yield about("setting", "setting FUNCTIONS_WORKER_RUNTIME").error(
      'is not "node"',
      'Set it to "node". On Flex Consumption, remove it.',
    );
  }
  const functions = plans.flatMap(({ name, stages }) => [
    ...stages.map((stage) => triggerName(name, stage.name)),
    tickName(name),
    watchdogName(name),
  ]);
  for (const name of functions) {
    if (!isDisabled(name, settings)) continue;
    yield about("setting", `setting AzureWebJobs.${name}.Disabled`).warning(
      "turns off a function that its pipeline needs",
      "Remove the setting.",
    );
  }
}

/** As .NET reads it, so a bare number is days. The host takes -1 for no limit. */
function timeSpanMs(text: string): number | undefined {
  if (text.trim() === "-1") return Infinity;
  const span = /^\s*(?:(\d+)|(?:(\d+)\.)?(\d+):(\d+)(?::(\d+(?:\.\d+)?))?)\s*$/.exec(text);
  if (!span) return undefined;
  const [, onlyDays = 0, days = onlyDays, hours = 0, minutes = 0, seconds = 0] = span;
  return (((+days * 24 + +hours) * 60 + +minutes) * 60 + +seconds) * 1000;
}

function timeSpanOf(ms: number): string {
  const wholeMs = Math.ceil(ms / 1000) * 1000;
  const days = Math.floor(wholeMs / 86_400_000);
  return `${days > 0 ? `${days}.` : ""}${new Date(wholeMs).toISOString().slice(11, 19)}`;
}
