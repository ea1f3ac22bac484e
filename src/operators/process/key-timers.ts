import { TimerIndex } from "./timer-index.js";
import type { TimerTally } from "./timer-tally.js";

export type TimerKind = "event-time" | "clock";

/** `setAtMs` is an event time. A timer without it does not count towards its key's limit. */
export type StoredTimer = readonly [
  name: string,
  timeMs: number,
  kind: TimerKind,
  setAtMs?: number | undefined,
  /** Only after the end of the input: the timers that led to it, and how many more it may lead to. */
  descent?: readonly [names: readonly string[], allowance: number],
];

/** Most keys have one or two timers, for which a search is quicker than an index. */
const MAX_UNINDEXED = 4;

/** One key's timers during a batch. */
export class KeyTimers {
  /** Until there is an index. It may be the stored list, so it is never changed in place. */
  #few: readonly StoredTimer[];
  #index: TimerIndex | undefined;

  constructor(stored: readonly StoredTimer[]) {
    this.#few = stored;
    if (stored.length > MAX_UNINDEXED) this.#indexed();
  }

  get size(): number {
    return this.#index?.size ?? this.#few.length;
  }

  get tally(): TimerTally {
    return this.#indexed().tally;
  }

  has(name: string): boolean {
    return this.#index?.has(name) ?? this.#few.some((timer) => timer[0] === name);
  }

  /** It replaces any timer with its name, and goes last in order. */
  set(timer: StoredTimer): void {
    if (this.#index || this.#few.length === MAX_UNINDEXED) return this.#indexed().set(timer);
    this.clear(timer[0]);
    this.#few = this.#few.length === 0 ? [timer] : [...this.#few, timer];
  }

  clear(name: string): void {
    if (this.#index) this.#index.clear(name);
    else this.#few = this.#few.filter((timer) => timer[0] !== name);
  }

  first(kind: TimerKind): StoredTimer | undefined {
    return this.#index ? this.#index.first(kind) : firstIn(this.#few, kind);
  }

  toStored(): readonly StoredTimer[] {
    return this.#index?.toStored() ?? this.#few;
  }

  #indexed(): TimerIndex {
    return (this.#index ??= new TimerIndex(this.#few));
  }
}

/** The earliest of this kind. Of several, the one that was set first. */
export function firstIn(timers: readonly StoredTimer[], kind: TimerKind): StoredTimer | undefined {
  let first: StoredTimer | undefined;
  for (const timer of timers) {
    if (timer[2] === kind && (first === undefined || timer[1] < first[1])) first = timer;
  }
  return first;
}
