import { formatDuration } from "../../options/duration.js";

const UNITS_MS = [86_400_000, 3_600_000, 60_000, 1000, 1];

/** How far one hub's input has come in event time, and how far out of order it has been. */
export class EventTimes {
  latestMs = -Infinity;
  disorderMs = 0;
  readonly #latestByPartition = new Map<string, number>();

  note(partition: string, timeMs: number): void {
    const latestMs = this.#latestByPartition.get(partition) ?? -Infinity;
    if (timeMs > latestMs) this.#latestByPartition.set(partition, timeMs);
    else this.disorderMs = Math.max(this.disorderMs, latestMs - timeMs);
    this.latestMs = Math.max(this.latestMs, timeMs);
  }

  /** A round `watermarkDelay` under which no event so far would have been late. */
  get sufficientDelay(): string {
    const unitMs = UNITS_MS.find((ms) => this.disorderMs >= 2 * ms) ?? 1;
    return formatDuration(Math.ceil(this.disorderMs / unitMs) * unitMs);
  }
}
