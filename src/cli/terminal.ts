import { formatEntry } from "../azure/system.js";

const REDRAW_MS = 200;
const CLEAR_LINE = "\r\x1b[K";

/** Standard error: lines that stay, and on a terminal one line of progress that does not. */
export class Terminal {
  #drawnAtMs = performance.now();
  #isDrawn = false;

  constructor() {
    // Whoever closed standard error still wants the command's work done.
    process.stderr.on("error", () => undefined);
  }

  /** A file's text may be in the message, so control characters are escaped. */
  readonly say = (message: string): void => {
    this.clear();
    process.stderr.write(`${formatEntry(message)}\n`);
  };

  progress(describe: () => string): void {
    if (!process.stderr.isTTY || performance.now() - this.#drawnAtMs < REDRAW_MS) return;
    this.#drawnAtMs = performance.now();
    this.#isDrawn = true;
    const width = (process.stderr.columns || 80) - 1;
    process.stderr.write(CLEAR_LINE + formatEntry(describe()).slice(0, width));
  }

  clear(): void {
    if (this.#isDrawn) process.stderr.write(CLEAR_LINE);
    this.#isDrawn = false;
  }
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

export function secondsSince(startedAtMs: number): string {
  return `${((performance.now() - startedAtMs) / 1000).toFixed(1)} s`;
}
