import { type Command, InvalidArgumentError, Option } from "commander";
import type { InputFileOptions } from "../../formats/file-record.js";

export type FileFlags = Pick<InputFileOptions, "format" | "encoding" | "delimiter" | "decimal">;

/** How long output may drain before a socket or timer that someone left open is cut off. */
const EXIT_GRACE_MS = 1000;

export function addFileFlags(command: Command): Command {
  const formats = ["jsonl", "json", "csv", "lines"];
  return command
    .addOption(new Option("--format <format>", "default: found from the content").choices(formats))
    .option("--encoding <name>", "of a file that is not UTF-8, such as windows-1252")
    .option("--delimiter <character>", "between CSV cells, or the word tab")
    .addOption(new Option("--decimal <mark>", "in CSV numbers").choices([".", ","]));
}

export function fileFlagsOf({ format, encoding, delimiter, decimal }: FileFlags): FileFlags {
  return { format, encoding, delimiter, decimal };
}

export function wholeNumberUpTo(maximum: number): (text: string) => number {
  return (text) => {
    if (/^[1-9]\d*$/.test(text) && Number(text) <= maximum) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from 1 to ${maximum}.`);
  };
}

export function exitSoon(): void {
  setTimeout(() => process.exit(), EXIT_GRACE_MS).unref();
}
