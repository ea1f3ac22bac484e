import type { Command } from "commander";
import { createTimeReader } from "../../formats/time/reader.js";
import { EXIT, exitSoon } from "../exit.js";
import { addFileFlags, orAdvise, wholeNumber } from "../flags.js";
import type { RunFlags } from "./index.js";

/** Every partition sends to every other, so the cost of a shuffle grows with the square. */
const MAX_PARTITIONS = 256;
const MAX_BATCH_SIZE = 1_000_000_000;

export function addRunCommand(program: Command): void {
  const command = program
    .command("run")
    .summary("run a pipeline on files, with nothing else installed")
    .description(
      "Run a pipeline on JSON, CSV, Avro or Parquet, close every window, and exit. Standard output " +
        "holds only consoleSink rows. Table, blob, SQL and hub sinks check their rows, and write nothing.",
    )
    .argument("<pipeline-file>", "a .ts, .js or .mjs file whose default export is the pipeline")
    .requiredOption("--input <hub=file>", "a hub's events; repeatable; - is standard input", append)
    .option("--partitions <count>", "of every hub", wholeNumber(1, MAX_PARTITIONS), 1)
    .option("--partition-key <field>", "a field or dotted path; default: partitions take turns")
    .option("--batch-size <events>", "the most in a batch", wholeNumber(1, MAX_BATCH_SIZE), 1000)
    .option(
      "--reference <name=file>",
      "a lookup's <table> or <container>/<blob>; repeatable",
      append,
    )
    .option("--final", "print each changing result once, as it stands at the end")
    .option("--dead-letters <file>", "write every dead letter there, as JSON Lines")
    .option("--strict", "fail if there is any dead letter")
    .option("--no-field-check", "do not look for fields that the code reads and no record has")
    .option("--now <time>", "the time at which the clock stands; default: the present", timeMsOf);
  addFileFlags(command)
    .addHelpText(
      "after",
      `
Examples:
  onceflow run delays.ts --input flights=flights.csv
  onceflow run join.ts --input orders=orders.jsonl --input payments=- --partitions 4`,
    )
    .action(async (file: string, flags: RunFlags) => {
      try {
        const { runOnFiles } = await import("./index.js");
        if (!(await runOnFiles(file, flags))) process.exitCode = EXIT.failure;
      } finally {
        exitSoon();
      }
    });
}

function timeMsOf(text: string): number {
  const advice = "Give a time, such as 2030-01-31T12:00:00Z.";
  return orAdvise(advice, () => createTimeReader({}, "--now")(text));
}

function append(value: string, earlier: readonly string[] = []): string[] {
  return [...earlier, value];
}
