// A development stand-in for the Azure Functions host: node main.js <app folder>
import { once } from "node:events";
import { resolve } from "node:path";
import { Command, InvalidArgumentError, Option } from "commander";
import { consoleLogger, LOG_LEVELS, type LogLevel } from "../../azure/system.js";
import { hasCode } from "../../errors.js";
import { loadApp, type RunningApp } from "./host.js";
import type { HostMessage } from "./messages.js";

/**
 * How long invocations may take to finish. An orphan waits less, since its storage emulator
 * probably ended with the parent.
 */
const STOP_TIMEOUT_MS = 30_000;
const ORPHAN_TIMEOUT_MS = 2000;

const command = new Command("local-host")
  .description("Run a built Azure Functions app's Event Hubs, timer and HTTP functions.")
  .argument("<app-folder>", "holds host.json and package.json")
  .option("--port <port>", "for HTTP functions; 0 takes a free one", portNumber, 7071)
  .addOption(new Option("--log-level <level>").choices(LOG_LEVELS).default("info"))
  .addOption(new Option("--supervised", "report to the parent process").hideHelp())
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse();
const flags = command.opts<{ port: number; logLevel: LogLevel; supervised?: true }>();
const logger = consoleLogger({ level: flags.logLevel });

let running: RunningApp | undefined;
let isStopping = false;

function stop(timeoutMs: number): void {
  setTimeout(() => {
    logger.error("Invocations did not finish in time, and were cut off");
    process.exit(1);
  }, timeoutMs);
  if (isStopping) return;
  isStopping = true;
  logger.info("Host stopping");
  Promise.resolve(running?.stop()).then(() => process.exit(0), fail);
}

function fail(error: unknown): never {
  console.error(hasCode(error) ? error.message : error);
  process.exit(1);
}

function tell(message: HostMessage): void {
  if (flags.supervised && process.connected) process.send?.(message);
}

function portNumber(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 65_535) return Number(text);
  throw new InvalidArgumentError("Give a number from 0 to 65535.");
}

for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => stop(STOP_TIMEOUT_MS));
// A dead parent's pipes are closed, and a failed log line must not cut the shutdown short.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});
process.on("message", (message) => message === "stop" && stop(STOP_TIMEOUT_MS));
process.on("disconnect", () => stop(ORPHAN_TIMEOUT_MS));
// Without an IPC channel, the only sign that the parent has died is that our parent id changes.
const parentId = process.ppid;
setInterval(() => process.ppid !== parentId && stop(ORPHAN_TIMEOUT_MS), 500);
if (flags.supervised && !process.connected) process.exit(1);

try {
  const app = await loadApp(resolve(command.args[0] ?? "."), logger);
  tell({ kind: "loaded", hubs: app.hubs });
  if (flags.supervised) await once(process, "message");
  if (!isStopping) running = await app.start(flags.port);
  tell({ kind: "ready", url: running?.url });
} catch (error) {
  fail(error);
}
