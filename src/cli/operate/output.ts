import { toPlainJson } from "../../values/plain-json.js";

/** Control characters, line separators, and the marks that reorder text around them. */
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** One line that cannot move the cursor or pass for other output. JSON stays the same JSON. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export type Cell = string | number | undefined;

/** Lines with aligned columns. An undefined cell is a dash. */
export function table(headings: readonly string[], rows: readonly (readonly Cell[])[]): string[] {
  const lines = [headings, ...rows].map((row) => row.map((cell) => printable(String(cell ?? "-"))));
  const widths = headings.map((_, column) =>
    lines.reduce((widest, line) => Math.max(widest, line[column]?.length ?? 0), 0),
  );
  return lines.map((line) =>
    line
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

/** A line for each field that has a value. */
export function fields(record: object): string[] {
  const entries = Object.entries(record).filter(([, value]) => value !== undefined);
  const width = Math.max(...entries.map(([name]) => name.length));
  return entries.map(([name, value]: [string, unknown]) => {
    const isText = typeof value === "string" || value instanceof Date;
    return `${name.padEnd(width)}  ${isText ? String(JSON.parse(toPlainJson(value))) : toPlainJson(value)}`;
  });
}

export function rangeText(from: number, through: number): string | undefined {
  return through < from ? undefined : from === through ? String(from) : `${from}-${through}`;
}

export function shortened(text: string, maxCharacters: number): string {
  return text.length <= maxCharacters ? text : `${text.slice(0, maxCharacters - 3)}...`;
}

/** Null for a watermark that has not started, or that the end of the input has passed. */
export function dateOf(timeMs: number): Date | null {
  return Number.isFinite(timeMs) ? new Date(timeMs) : null;
}

/** `body` if the bytes are UTF-8 text, and otherwise `bodyBase64`. */
export function bodyFields(body: Uint8Array | undefined): { body?: string; bodyBase64?: string } {
  if (body === undefined) return {};
  try {
    return { body: new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(body) };
  } catch {
    return { bodyBase64: Buffer.from(body).toString("base64") };
  }
}

/** For people. Standard output is kept for the command's result. */
export function say(line: string): void {
  process.stderr.write(`${printable(line)}\n`);
}
