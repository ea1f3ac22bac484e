import { type Due, DueHeap } from "./due-heap.js";

/** Counts one key's timers by the event time at which they were set. */
export class TimerTally {
  #throughMs = -Infinity;
  /** Of those set up to `#throughMs`. */
  #count = 0;
  /** The counts of those set later, by time. */
  readonly #later = new Map<number, number>();
  readonly #laterTimes = new DueHeap<Due>();

  add(setAtMs: number | undefined, change: 1 | -1): void {
    if (setAtMs === undefined) return;
    if (setAtMs <= this.#throughMs) return void (this.#count += change);
    const before = this.#later.get(setAtMs);
    if (before === undefined) this.#laterTimes.push({ dueMs: setAtMs, id: 0 });
    this.#later.set(setAtMs, (before ?? 0) + change);
  }

  /** How many were set at or before this time, which must not go back from call to call. */
  setThrough(timeMs: number): number {
    this.#throughMs = timeMs;
    const times = this.#laterTimes;
    for (let next = times.first; next !== undefined && next.dueMs <= timeMs; next = times.first) {
      this.#count += this.setAt(next.dueMs);
      this.#later.delete(next.dueMs);
      times.dropFirst();
    }
    return this.#count;
  }

  /** How many were set at exactly this time, which must be later than the last `setThrough`'s. */
  setAt(timeMs: number): number {
    return this.#later.get(timeMs) ?? 0;
  }
}
