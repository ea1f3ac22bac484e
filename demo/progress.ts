const BAR_WIDTH = 20;
/** Where lines cannot be redrawn, one is printed for each such share of the work. */
const PRINTED_STEPS = 10;

export const formatCount = (count: number): string => count.toLocaleString("en-US");

/** Messages, and below them a line that shows how far sending and processing have come. */
export class Progress {
  sent = 0;
  handled = 0;
  #printedStep = 0;

  constructor(readonly total: number) {}

  say(message: string): void {
    if (process.stdout.isTTY) process.stdout.write("\r\x1b[K");
    console.log(message);
  }

  draw(): void {
    const filled = Math.floor((this.handled / this.total) * BAR_WIDTH);
    const line =
      `  [${"#".repeat(filled).padEnd(BAR_WIDTH, ".")}] sent ${formatCount(this.sent)}, ` +
      `processed ${formatCount(this.handled)} of ${formatCount(this.total)}`;
    const step = Math.floor((this.handled / this.total) * PRINTED_STEPS);
    if (process.stdout.isTTY) process.stdout.write(`\r\x1b[K${line}`);
    else if (step > this.#printedStep) console.log(line);
    this.#printedStep = step;
  }
}
