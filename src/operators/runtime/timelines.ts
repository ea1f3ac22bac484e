import { Agenda } from "./agenda.js";

export interface Timed {
  /** It may move while the entry is listed, but never past a neighbour's. */
  timeMs: number;
}

/** One key's entries, in order of time. */
class Timeline<E extends Timed> {
  readonly #entries: E[];
  /** Those before this are gone. Shifting a long array would move every entry each time. */
  #start = 0;

  constructor(entry: E) {
    this.#entries = [entry];
  }

  get first(): E | undefined {
    return this.#entries[this.#start];
  }

  insert(entry: E): void {
    this.#entries.splice(this.#indexAfter(entry.timeMs), 0, entry);
  }

  remove(entry: E): void {
    const entries = this.#entries;
    if (entry === this.first) this.#start++;
    else entries.splice(entries.lastIndexOf(entry, this.#indexAfter(entry.timeMs) - 1), 1);
    if (2 * this.#start < entries.length) return;
    entries.splice(0, this.#start);
    this.#start = 0;
  }

  between(fromMs: number, throughMs: number): E[] {
    return this.#entries.slice(this.#indexAfter(fromMs - 1), this.#indexAfter(throughMs));
  }

  around(timeMs: number): [E | undefined, E | undefined] {
    const index = this.#indexAfter(timeMs);
    return [index > this.#start ? this.#entries[index - 1] : undefined, this.#entries[index]];
  }

  #indexAfter(timeMs: number): number {
    let low = this.#start;
    let high = this.#entries.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.#entries[middle] as E).timeMs <= timeMs) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

/** For each key, entries in order of time, which expire from the earliest on. */
export class Timelines<E extends Timed> {
  readonly #byKey = new Map<string, Timeline<E>>();
  readonly #expiryOf: (entry: E) => number;
  readonly #agenda: Agenda;

  /** `expiryOf` gives the least watermark at which an entry can go. */
  constructor(expiryOf: (entry: E) => number) {
    this.#expiryOf = expiryOf;
    this.#agenda = new Agenda((keyId) => {
      const first = this.#byKey.get(keyId)?.first;
      return first === undefined ? Infinity : expiryOf(first);
    });
  }

  /** An entry goes after those with the same time. */
  insert(keyId: string, entry: E): void {
    const timeline = this.#byKey.get(keyId);
    if (timeline === undefined) this.#byKey.set(keyId, new Timeline(entry));
    else timeline.insert(entry);
    this.#agenda.note(keyId, this.#expiryOf(entry));
  }

  remove(keyId: string, entry: E): void {
    const timeline = this.#byKey.get(keyId) as Timeline<E>;
    timeline.remove(entry);
    if (timeline.first === undefined) this.#byKey.delete(keyId);
  }

  /** Both ends are inclusive. */
  between(keyId: string, fromMs: number, throughMs: number): E[] {
    return this.#byKey.get(keyId)?.between(fromMs, throughMs) ?? [];
  }

  /** The last entry at or before this time, and the first after it. */
  around(keyId: string, timeMs: number): [E | undefined, E | undefined] {
    return this.#byKey.get(keyId)?.around(timeMs) ?? [undefined, undefined];
  }

  /** Removes the entries that have expired, and visits them in order of expiry. False if it stopped short. */
  expire(
    watermarkMs: number,
    visit: (keyId: string, entry: E) => void,
    mayFire: (entry: E) => boolean,
  ): boolean {
    let keyId: string | undefined;
    while ((keyId = this.#agenda.firstDue(watermarkMs)) !== undefined) {
      const entry = this.#byKey.get(keyId)?.first as E;
      if (!mayFire(entry)) return false;
      this.remove(keyId, entry);
      visit(keyId, entry);
    }
    return true;
  }

  nextExpiryMs(): number {
    return this.#agenda.nextDueMs();
  }
}

/** A cell's key that holds a time and a key id. */
export function timedKey(timeMs: number, keyId: string): string {
  return `${timeMs}:${keyId}`;
}

/** Reads `timedKey`s back, earliest first. */
export function parseTimedKeys(keys: readonly string[]): { timeMs: number; keyId: string }[] {
  return keys
    .map((key) => {
      const colon = key.indexOf(":");
      return { timeMs: Number(key.slice(0, colon)), keyId: key.slice(colon + 1) };
    })
    .sort((a, b) => a.timeMs - b.timeMs);
}
