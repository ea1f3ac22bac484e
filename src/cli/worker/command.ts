import { Option, type Command } from "commander";
import { consoleLogger, LOG_LEVELS, type LogLevel } from "../../azure/system.js";
import { DEFAULT_WORKER_BATCH_EVENTS } from "../../azure/worker-reading.js";
import { abortOnSignal, exitSoon } from "../exit.js";
import { durationBetween, wholeNumber } from "../flags.js";

const MAX_BATCH_SIZE = 10_000;
/** Blob times are whole seconds, so a shorter ownership would expire while it is being renewed. */
const ownershipMs = durationBetween("3s", "1h");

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
    .option(
      "--batch-size <events>",
      "the most events in one read of a partition",
      wholeNumber(1, MAX_BATCH_SIZE),
      DEFAULT_WORKER_BATCH_EVENTS,
    )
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
  try {
    const { loadPlan } = await import("../load-pipeline.js");
    const plan = await loadPlan(file);
    const { runWorker } = await import("../../azure/worker.js");
    abortOnSignal(stop);
    await runWorker(plan, {
      batchSize: flags.batchSize,
      ownershipExpiryMs: flags.ownershipTimeout,
      logger: consoleLogger({ level: flags.logLevel, format: flags.logFormat }),
      signal: stop.signal,
    });
  } finally {
    exitSoon();
  }
}
