import { DueHeap } from "./due-heap.js";
import type { StoredTimer, TimerKind } from "./key-timers.js";
import { TimerTally } from "./timer-tally.js";

interface Entry {
  readonly dueMs: number;
  /** Timers that are due together fire in the order in which they were set. */
  readonly id: number;
  readonly timer: StoredTimer;
}

/** One key's many timers, by name and by time. */
export class TimerIndex {
  /** In the order in which they were set, which is how they are stored. */
  readonly #byName = new Map<string, Entry>();
  // A timer that is cleared stays in its heap until it comes first.
  #byEventTime: DueHeap<Entry> | undefined;
  #byClock: DueHeap<Entry> | undefined;
  #tally: TimerTally | undefined;
  #nextId = 0;

  constructor(stored: readonly StoredTimer[]) {
    for (const timer of stored) this.set(timer);
  }

  get size(): number {
    return this.#byName.size;
  }

  /** It is made on first use, since few keys come near the limit. */
  get tally(): TimerTally {
    if (this.#tally) return this.#tally;
    const tally = new TimerTally();
    for (const { timer } of this.#byName.values()) tally.add(timer[3], 1);
    return (this.#tally = tally);
  }

  has(name: string): boolean {
    return this.#byName.has(name);
  }

  set(timer: StoredTimer): void {
    this.clear(timer[0]);
    const entry = { dueMs: timer[1], id: this.#nextId++, timer };
    this.#byName.set(timer[0], entry);
    if (timer[2] === "clock") (this.#byClock ??= new DueHeap()).push(entry);
    else (this.#byEventTime ??= new DueHeap()).push(entry);
    this.#tally?.add(timer[3], 1);
  }

  clear(name: string): void {
    this.#tally?.add(this.#byName.get(name)?.timer[3], -1);
    this.#byName.delete(name);
  }

  first(kind: TimerKind): StoredTimer | undefined {
    const heap = kind === "clock" ? this.#byClock : this.#byEventTime;
    for (let entry = heap?.first; entry !== undefined; entry = heap?.first) {
      if (this.#byName.get(entry.timer[0]) === entry) return entry.timer;
      heap?.dropFirst();
    }
    return undefined;
  }

  toStored(): StoredTimer[] {
    const timers: StoredTimer[] = [];
    for (const { timer } of this.#byName.values()) timers.push(timer);
    return timers;
  }
}
