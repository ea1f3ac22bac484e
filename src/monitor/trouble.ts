import { messageOf } from "../errors.js";
import type { LogFields, Services } from "../ports/services.js";

const FIRST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 300_000;

/** The pause after so many failures in a row. */
export function pauseAfterMs(failures: number): number {
  return Math.min(FIRST_PAUSE_MS * 2 ** (failures - 1), LONGEST_PAUSE_MS);
}

/** Keeps one broken part of monitoring from failing a batch, and from flooding the log. */
export class Trouble {
  #pauses = 0;
  #pausedUntilMs = -Infinity;

  constructor(
    private readonly services: Pick<Services, "clock" | "logger">,
    private readonly message: string,
    private readonly fields: LogFields,
  ) {}

  /** Until then further failures are not logged, and attempts that cost anything should wait. */
  get pausedUntilMs(): number {
    return this.#pausedUntilMs;
  }

  report(error: unknown): void {
    const nowMs = this.services.clock.now();
    if (nowMs < this.#pausedUntilMs) return;
    // Time forgives, and success does not: what fails every other time would flood the log.
    if (nowMs - this.#pausedUntilMs > 4 * LONGEST_PAUSE_MS) this.#pauses = 0;
    this.#pausedUntilMs = nowMs + pauseAfterMs(++this.#pauses);
    this.services.logger.warn(this.message, { ...this.fields, error: messageOf(error) });
  }

  /** Starts the work, without waiting for it. */
  guard(work: () => unknown): void {
    try {
      const result = work();
      if (result !== undefined) Promise.resolve(result).catch((error) => this.report(error));
    } catch (error) {
      this.report(error);
    }
  }
}
