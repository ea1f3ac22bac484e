import { InvalidArgumentError, Option, type Command } from "commander";
import { consoleLogger, LOG_LEVELS, type LogLevel } from "../../azure/system.js";
import { durationMs, type Duration } from "../../values/duration.js";

const MAX_BATCH_SIZE = 10_000;
/** Blob times are whole seconds, so a shorter ownership would expire while it is being renewed. */
const MIN_OWNERSHIP_MS = 3000;
const MAX_OWNERSHIP_MS = 3_600_000;
/** How long output may drain before a socket or timer of the pipeline's own is cut off. */
const EXIT_GRACE_MS = 1000;

interface WorkerFlags {
  readonly batchSize: number;
  readonly ownershipTimeout: number;
  readonly logLevel: LogLevel;
  readonly logFormat: "text" | "json";
}

export function addWorkerCommand(program: Command): void {
  program
    .command("worker")
    .summary("run a pipeline against Event Hubs, with no Functions host")
    .description(
      "Run a pipeline against Event Hubs and Storage until SIGTERM or SIGINT. Start several " +
        "workers to share the partitions.",
    )
    .argument("<pipeline-file>", "a .ts, .js or .mjs file whose default export is the pipeline")
    .option("--batch-size <events>", "the most events in one read of a partition", batchSize, 1000)
    .addOption(
      new Option("--ownership-timeout <duration>", "how long a dead worker keeps its partitions")
        .argParser(ownershipMs)
        .default(30_000, "30s"),
    )
    .addOption(
      new Option("--log-level <level>", "the least to log").choices(LOG_LEVELS).default("info"),
    )
    .addOption(
      new Option("--log-format <format>", "how to log").choices(["text", "json"]).default("text"),
    )
    .addHelpText(
      "after",
      `
Connections come from the environment, named as in a function app:
  EventHubConnection   or EventHubConnection__fullyQualifiedNamespace
  AzureWebJobsStorage  or AzureWebJobsStorage__accountName

Example:
  onceflow worker functions/flight-delays.ts`,
    )
    .action(work);
}

async function work(file: string, flags: WorkerFlags): Promise<void> {
  const stop = new AbortController();
  const signals = ["SIGTERM", "SIGINT"] as const;
  const onSignal = (): void => {
    // With no listener, a second signal ends the process at once.
    for (const signal of signals) process.off(signal, onSignal);
    stop.abort();
  };
  try {
    const { loadPlan } = await import("../load-pipeline.js");
    const plan = await loadPlan(file);
    const { runWorker } = await import("../../azure/worker.js");
    for (const signal of signals) process.on(signal, onSignal);
    await runWorker(plan, {
      batchSize: flags.batchSize,
      ownershipExpiryMs: flags.ownershipTimeout,
      logger: consoleLogger({ level: flags.logLevel, format: flags.logFormat }),
      signal: stop.signal,
    });
  } finally {
    setTimeout(() => process.exit(), EXIT_GRACE_MS).unref();
  }
}

function batchSize(text: string): number {
  if (/^[1-9]\d*$/.test(text) && Number(text) <= MAX_BATCH_SIZE) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 1 to ${MAX_BATCH_SIZE}.`);
}

function ownershipMs(text: string): number {
  try {
    const ms = durationMs(text as Duration, "--ownership-timeout", MIN_OWNERSHIP_MS);
    if (ms <= MAX_OWNERSHIP_MS) return ms;
  } catch {
    // That error speaks of a pipeline, and this is a mistake in the usage.
  }
  throw new InvalidArgumentError("Give a duration from 3s to 1h, such as 30s or 2m.");
}
