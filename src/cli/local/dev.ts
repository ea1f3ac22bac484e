import { type Command, Option } from "commander";
import { LOG_LEVELS, type LogLevel } from "../../azure/system.js";
import type { DevEvent } from "../../local/dev/dev-server.js";
import { exitSoon } from "../exit.js";
import { wholeNumber } from "../flags.js";
import { printable, say } from "../operate/output.js";
import { examplesText } from "../operate/common.js";
import { partitionSizeOf, partitionSizeOption } from "./partition-size.js";

export interface DevFlags {
  readonly port?: number;
  readonly partitions: number;
  readonly maxPartitionMib: number;
  readonly logLevel: LogLevel;
  readonly watch: boolean;
  readonly build: boolean;
  readonly fresh?: boolean;
  readonly json?: boolean;
}

export const PARTITIONS_OPTION = ["--partitions <count>", "of each hub"] as const;

export function addDevCommand(program: Command): void {
  withDevOptions(program.command("dev"))
    .summary("run an app on your machine, and reload it on every change")
    .description(
      "Run a function app, or one pipeline file, against Azurite and a local Event Hubs server, " +
        "until SIGINT or SIGTERM. Data is kept in .onceflow/, and the other commands in this " +
        "folder find it by themselves.",
    )
    .argument("[target]", "a function app's folder, or a pipeline file", ".")
    .addHelpText("after", `\n${examplesText(["dev", "dev totals.ts --fresh"])}`)
    .action((target: string, flags: DevFlags) => runDev(target, flags));
}

export function withDevOptions(command: Command): Command {
  return command
    .option(
      "--port <port>",
      "for the dashboard; default 7071, or any that is free",
      wholeNumber(0, 65_535),
    )
    .option(...PARTITIONS_OPTION, wholeNumber(1, 1024), 4)
    .addOption(partitionSizeOption())
    .addOption(
      new Option("--log-level <level>", "the least to log").choices(LOG_LEVELS).default("info"),
    )
    .option("--fresh", "first delete the events and storage of earlier runs")
    .option("--no-watch", "do not reload on changes")
    .option("--no-build", "do not run the app's build script")
    .option("--json", "print what happens as JSON Lines");
}

/** `beforeClose` lets a caller end its own use of the stack first. */
export async function runDev(
  target: string,
  flags: DevFlags,
  hooks: { onEvent?(event: DevEvent): void; beforeClose?(): Promise<void> } = {},
): Promise<void> {
  const ending = interrupted();
  try {
    const { startDev } = await import("../../local/dev/dev-server.js");
    const dev = await startDev({
      ...flags,
      target,
      directory: process.cwd(),
      hub: partitionSizeOf(flags.maxPartitionMib),
      onLine: say,
      onEvent(event) {
        const lines = flags.json ? [JSON.stringify(event)] : linesOf(event, flags.watch);
        console.log(lines.map(printable).join("\n"));
        hooks.onEvent?.(event);
      },
    });
    await ending;
    say("Stopping...");
    await hooks.beforeClose?.();
    await dev.close();
  } finally {
    exitSoon();
  }
}

/** Resolves at the first signal. A second one ends the process, and its children follow it. */
export function interrupted(): Promise<void> {
  let firstAtMs: number | undefined;
  return new Promise((resolve) => {
    for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
      process.on(signal, () => {
        // npm passes on a Ctrl+C that has reached us already.
        if (Date.now() - (firstAtMs ??= Date.now()) > 1000) process.exit(1);
        resolve();
      });
    }
    // The terminal may be gone while the data is being saved.
    for (const stream of [process.stdout, process.stderr]) stream.on("error", () => undefined);
  });
}

function linesOf(event: DevEvent, isWatching: boolean): string[] {
  switch (event.event) {
    case "started":
      return [
        `The local stack is up, with its data in ${event.dataDirectory}. Press Ctrl+C to stop.`,
        `  EventHubConnection=${event.hubConnectionString}`,
        `  AzureWebJobsStorage=${event.storageConnectionString}`,
      ];
    case "changed":
      return [`${event.file} has changed. Reloading...`];
    case "ready":
      return [
        `Running ${event.pipelines.join(", ") || "no pipeline"}, on the hubs ${event.hubs.join(", ") || "(none)"}.`,
        event.dashboardUrl
          ? `  Dashboard: ${event.dashboardUrl}`
          : "  For a dashboard, call registerDashboard() from onceflow/azure.",
      ];
    case "failed":
      return [
        `${event.problem}${event.isOldCodeRunning ? " The code from before is still running." : ""}` +
          (isWatching ? " Waiting for a change." : ""),
      ];
  }
}
