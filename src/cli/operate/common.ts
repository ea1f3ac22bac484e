import type { Command } from "commander";
import { createTimeReader } from "../../formats/time/reader.js";
import { type Duration, durationMs } from "../../options/duration.js";
import { orAdvise, wholeNumber } from "../flags.js";
import type { CommonFlags, Outcome, Session } from "./session.js";

interface About {
  readonly summary: string;
  readonly description: string;
  readonly examples: readonly string[];
  /** When the exit status is 3, if it can be. */
  readonly findings?: string;
  readonly isDefault?: boolean;
}

/** A command on a pipeline's stored data. Its first argument is the pipeline's file. */
export function pipelineCommand(parent: Command, name: string, about: About): Command {
  const findings = about.findings ? `,\nand 3 if ${about.findings}` : "";
  return parent
    .command(name, { isDefault: about.isDefault })
    .summary(about.summary)
    .description(about.description)
    .argument("<pipeline-file>", "a .ts, .js or .mjs file whose default export is the pipeline")
    .option("--json", "print the result as JSON")
    .option("--dev", "use the running `onceflow dev`, whatever other settings there are")
    .addHelpText(
      "after",
      `
Connections come from the environment, else local.settings.json, else the
\`onceflow dev\` that is running in this folder.

Exit status: 0 on success, 1 on failure, 2 on wrong usage${findings}.

${examplesText(about.examples)}`,
    );
}

export function examplesText(examples: readonly string[]): string {
  const lines = examples.map((example) => `  onceflow ${example}`);
  return [examples.length > 1 ? "Examples:" : "Example:", ...lines].join("\n");
}

/** The Azure SDKs load only now, so that `--help` is quick. */
export async function operate(
  file: string,
  flags: CommonFlags,
  work: (session: Session) => Promise<Outcome>,
): Promise<void> {
  const { runSession } = await import("./session.js");
  await runSession(file, flags, work);
}

export const listLimit = wholeNumber(1, 100_000);

export function duration(text: string): number {
  return orAdvise("Give a duration such as 30s, 5m or 2h.", () => durationMs(text as Duration, ""));
}

/** An ISO time, which is UTC unless it says otherwise, or a duration before now. */
export function pointInTime(text: string): number {
  return orAdvise("Give a time such as 2026-03-01T12:00Z, or an age such as 2h.", () =>
    /^\d{4}-\d\d-\d\d/.test(text) ? createTimeReader({}, "")(text) : Date.now() - duration(text),
  );
}

export const SHARD_OPTION = [
  "--shard <shard>",
  "only a stage, such as flights, or one shard, such as flights/0",
] as const;
export const DRY_RUN_OPTION = ["--dry-run", "show what would happen, and change nothing"] as const;
export const YES_OPTION = ["--yes", "do not ask first; needed when there is no terminal"] as const;
export const DRY_RUN_NOTE = "This was a dry run, so nothing was changed.";
