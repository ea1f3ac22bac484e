import { Agenda } from "./agenda.js";

export interface Timed {
  /** It may move while the entry is listed, but never past a neighbour's. */
  timeMs: number;
}

/** For each key, entries in order of time, which expire from the earliest on. */
export class Timelines<E extends Timed> {
  readonly #byKey = new Map<string, E[]>();
  readonly #expiryOf: (entry: E) => number;
  readonly #agenda: Agenda;

  /** `expiryOf` gives the least watermark at which an entry can go. */
  constructor(expiryOf: (entry: E) => number) {
    this.#expiryOf = expiryOf;
    this.#agenda = new Agenda((keyId) => {
      const first = this.#byKey.get(keyId)?.[0];
      return first === undefined ? Infinity : expiryOf(first);
    });
  }

  /** An entry goes after those with the same time. */
  insert(keyId: string, entry: E): void {
    const entries = this.#byKey.get(keyId);
    if (entries === undefined) this.#byKey.set(keyId, [entry]);
    else entries.splice(countThrough(entries, entry.timeMs), 0, entry);
    this.#agenda.note(keyId, this.#expiryOf(entry));
  }

  remove(keyId: string, entry: E): void {
    const entries = this.#byKey.get(keyId) as E[];
    if (entries[0] === entry) entries.shift();
    else entries.splice(entries.lastIndexOf(entry, countThrough(entries, entry.timeMs) - 1), 1);
    if (entries.length === 0) this.#byKey.delete(keyId);
  }

  /** Both ends are inclusive. */
  between(keyId: string, fromMs: number, throughMs: number): E[] {
    const entries = this.#byKey.get(keyId) ?? [];
    return entries.slice(countThrough(entries, fromMs - 1), countThrough(entries, throughMs));
  }

  /** The last entry at or before this time, and the first after it. */
  around(keyId: string, timeMs: number): [E | undefined, E | undefined] {
    const entries = this.#byKey.get(keyId) ?? [];
    const count = countThrough(entries, timeMs);
    return [count > 0 ? entries[count - 1] : undefined, entries[count]];
  }

  /** Removes the entries that have expired, and visits them in order of expiry. */
  expire(watermarkMs: number, visit: (keyId: string, entry: E) => void): void {
    let keyId: string | undefined;
    while ((keyId = this.#agenda.firstDue(watermarkMs)) !== undefined) {
      const entry = this.#byKey.get(keyId)?.[0] as E;
      this.remove(keyId, entry);
      visit(keyId, entry);
    }
  }

  nextExpiryMs(): number {
    return this.#agenda.nextDueMs();
  }
}

function countThrough(entries: readonly Timed[], timeMs: number): number {
  let low = 0;
  let high = entries.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((entries[middle] as Timed).timeMs <= timeMs) low = middle + 1;
    else high = middle;
  }
  return low;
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
