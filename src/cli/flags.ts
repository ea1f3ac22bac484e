import { type Command, InvalidArgumentError, Option } from "commander";
import type { InputFileOptions } from "../formats/files/record.js";
import { type Duration, durationMs } from "../options/duration.js";

export type FileFlags = Pick<
  InputFileOptions,
  "format" | "encoding" | "delimiter" | "decimal" | "text" | "keepAvro"
>;

export function addFileFlags(command: Command): Command {
  const formats = ["jsonl", "json", "csv", "lines"];
  return command
    .addOption(new Option("--format <format>", "default: found from the content").choices(formats))
    .option("--encoding <name>", "of a file that is not UTF-8, such as windows-1252")
    .option("--delimiter <character>", "between CSV cells, or the word tab")
    .addOption(new Option("--decimal <mark>", "in CSV numbers").choices([".", ","]))
    .option("--text <columns>", "CSV columns that stay text, such as codes; repeatable", names);
}

export function fileFlagsOf(flags: FileFlags): FileFlags {
  const { format, encoding, delimiter, decimal, text, keepAvro } = flags;
  return { format, encoding, delimiter, decimal, text, keepAvro };
}

function names(list: string, earlier: readonly string[] = []): string[] {
  const given = list.split(",").map((name) => name.trim());
  if (given.every((name) => name !== "")) return [...earlier, ...given];
  throw new InvalidArgumentError("Give the columns' names, such as code or code,zip.");
}

export function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

/** The parser gives milliseconds. */
export function durationBetween(least: Duration, most: Duration): (text: string) => number {
  const advice = `Give a duration from ${least} to ${most}, such as 30s.`;
  return (text) => {
    const ms = orAdvise(advice, () => durationMs(text as Duration, "", durationMs(least, "")));
    if (ms <= durationMs(most, "")) return ms;
    throw new InvalidArgumentError(advice);
  };
}

/** The library's checks speak of a pipeline, and here a mistake is one in the usage. */
export function orAdvise<T>(advice: string, check: () => T): T {
  try {
    return check();
  } catch {
    throw new InvalidArgumentError(advice);
  }
}
