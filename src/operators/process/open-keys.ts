import type { StateRange } from "../../log/step-data.js";
import { AFTER_NUMBERS, sortableNumber } from "../runtime/sortable.js";
import type { Cell, StepState } from "../runtime/step-state.js";
import {
  KEYS,
  NO_LAGS,
  NOTES,
  pagesBucketOf,
  positionsBucketOf,
  queueKey,
  QUEUES,
  type StoredKey,
  UNQUEUED_FROM,
} from "./cells.js";
import { entryOf, KeyQueue, type QueueEntry } from "./key-queue.js";
import { KeyTimers } from "./key-timers.js";
import { KeyState } from "./state/key-state.js";

/** A place in `QUEUES`. */
export type Queue = typeof BY_TIMER | typeof BY_CLOCK | typeof BY_SEEN;
export const BY_TIMER = 0;
export const BY_CLOCK = 1;
export const BY_SEEN = 2;
const EVERY_QUEUE = [BY_TIMER, BY_CLOCK, BY_SEEN] as const;

const UNSEEN: StoredKey = [-Infinity, [], NO_LAGS];

/** A key that a batch has used. It is stored again when the batch ends. */
export class OpenKey {
  readonly state: KeyState;
  readonly timers: KeyTimers;
  seenMs: number;
  /** The time of its entry in each queue. */
  readonly queuedMs: [number, number, number] = [Infinity, Infinity, Infinity];

  constructor(
    readonly id: string,
    readonly cell: Cell<StoredKey>,
    step: StepState,
  ) {
    const stored = cell.value ?? UNSEEN;
    this.seenMs = stored[0];
    this.timers = new KeyTimers(stored[1]);
    this.state = new KeyState(step, id, stored[3], stored[4]);
  }

  get isEmpty(): boolean {
    return this.state.value === undefined && this.timers.size === 0;
  }
}

/**
 * The keys of one step during a batch, and the queues that say which is due next.
 *
 * Most events only put a key's timer or expiry off, and moving its entry each time would treble
 * the cells that a batch writes. So an entry may be too early, and is moved when it comes first.
 */
export class OpenKeys {
  readonly #state: StepState;
  readonly #hasTtl: boolean;
  readonly #open = new Map<string, OpenKey>();
  readonly #queues: readonly [KeyQueue, KeyQueue, KeyQueue];

  constructor(state: StepState, hasTtl: boolean) {
    this.#state = state;
    this.#hasTtl = hasTtl;
    const queueOf = (queue: Queue): KeyQueue => new KeyQueue(state, QUEUES[queue]);
    this.#queues = [queueOf(BY_TIMER), queueOf(BY_CLOCK), queueOf(BY_SEEN)];
  }

  open(keyId: string): OpenKey {
    let key = this.#open.get(keyId);
    if (key === undefined) {
      key = new OpenKey(keyId, this.#state.cell<StoredKey>(KEYS, keyId), this.#state);
      const lagsMs = key.cell.value?.[2] ?? NO_LAGS;
      for (const queue of EVERY_QUEUE)
        key.queuedMs[queue] = this.#timeOf(key, queue) - lagsMs[queue];
      this.#open.set(keyId, key);
    }
    return key;
  }

  /** No key's time is before this entry's. */
  first(queue: Queue): QueueEntry {
    return this.#queues[queue].first;
  }

  /** Moves the key's entry if it is too early, and says whether it was. */
  correct(key: OpenKey, queue: Queue): boolean {
    const timeMs = this.#timeOf(key, queue);
    if (timeMs === key.queuedMs[queue]) return false;
    this.#move(key, queue, timeMs);
    return true;
  }

  /** Corrects first entries until one is right, but no more than so many. */
  correctFirst(queue: Queue, limit: number): void {
    for (let left = limit; left > 0; left--) {
      const { timeMs, keyId } = this.first(queue);
      if (timeMs === Infinity || !this.correct(this.open(keyId), queue)) return;
    }
  }

  noteChange(key: OpenKey): void {
    // An empty key is not stored, so it must be as good as new within its batch too.
    if (key.isEmpty) key.seenMs = -Infinity;
    for (const queue of EVERY_QUEUE) {
      const timeMs = this.#timeOf(key, queue);
      const queuedMs = key.queuedMs[queue];
      if (timeMs === Infinity ? queuedMs !== Infinity : timeMs < queuedMs) {
        this.#move(key, queue, timeMs);
      }
    }
  }

  /** After a deployment has added a ttl, queues the keys for it. Returns whether all are done. */
  queueForTtl(mayGoOn: () => boolean): boolean {
    if (!this.#hasTtl) return true;
    const from = this.#state.cell<string>(NOTES, UNQUEUED_FROM);
    if (from.value === undefined) return true;
    for (const keyId of this.#state.keysIn({ bucket: KEYS, from: from.value })) {
      from.set(keyId);
      if (!mayGoOn()) return false;
      const key = this.open(keyId);
      this.#move(key, BY_SEEN, this.#timeOf(key, BY_SEEN));
    }
    from.set(undefined);
    return true;
  }

  store(): void {
    for (const key of this.#open.values()) key.cell.set(this.#storedOf(key));
    if (!this.#hasTtl && this.#open.size > 0) {
      this.#state.dropBucket(QUEUES[BY_SEEN]);
      this.#state.cell(NOTES, UNQUEUED_FROM).set("");
    }
    this.#open.clear();
  }

  /** The cells of these keys, of those queued up to these times, and of `spare` more in each queue. */
  *needs(keyIds: Set<string>, throughMs: readonly number[], spare: number): Generator<StateRange> {
    const state = this.#state;
    yield { bucket: NOTES };
    const from = this.#hasTtl ? state.peek<string>(NOTES, UNQUEUED_FROM) : undefined;
    if (from !== undefined) {
      yield { bucket: KEYS, from };
      for (const keyId of state.keysIn({ bucket: KEYS, from })) keyIds.add(keyId);
    }
    const ends = throughMs.map((ms) => (ms === Infinity ? AFTER_NUMBERS : sortableNumber(ms + 1)));
    const withKeys = function* (range: StateRange): Generator<StateRange> {
      yield range;
      for (const key of state.keysIn(range)) keyIds.add(entryOf(key).keyId);
    };
    for (const queue of EVERY_QUEUE) {
      yield* withKeys({ bucket: QUEUES[queue], before: ends[queue] });
    }
    // Each of those keys may take its entry from the front of any queue.
    const limit = keyIds.size + spare + 1;
    for (const queue of EVERY_QUEUE) {
      yield* withKeys({ bucket: QUEUES[queue], from: ends[queue], limit });
    }
    for (const keyId of keyIds) yield* this.#needsOfKey(keyId);
  }

  *#needsOfKey(keyId: string): Generator<StateRange> {
    yield only(KEYS, keyId);
    if (this.#state.peek<StoredKey>(KEYS, keyId)?.[4] !== undefined) {
      yield { bucket: pagesBucketOf(keyId) };
      yield { bucket: positionsBucketOf(keyId) };
    }
    for (const [queue, timeMs] of this.open(keyId).queuedMs.entries()) {
      if (timeMs !== Infinity) yield only(QUEUES[queue as Queue], queueKey(timeMs, keyId));
    }
  }

  #timeOf(key: OpenKey, queue: Queue): number {
    if (queue !== BY_SEEN) {
      return key.timers.first(queue === BY_TIMER ? "event-time" : "clock")?.[1] ?? Infinity;
    }
    return this.#hasTtl && key.state.value !== undefined ? key.seenMs : Infinity;
  }

  #move(key: OpenKey, queue: Queue, timeMs: number): void {
    this.#queues[queue].move(key.id, key.queuedMs[queue], timeMs);
    key.queuedMs[queue] = timeMs;
  }

  #lagOf(key: OpenKey, queue: Queue): number {
    const queuedMs = key.queuedMs[queue];
    if (queuedMs === Infinity) return 0;
    const lagMs = this.#timeOf(key, queue) - queuedMs;
    if (Number.isSafeInteger(lagMs)) return lagMs;
    this.correct(key, queue);
    return 0;
  }

  #storedOf(key: OpenKey): StoredKey | undefined {
    const paging = key.state.store();
    if (key.isEmpty) return undefined;
    const { seenMs } = key;
    const state = key.state.value;
    const timers = key.timers.toStored();
    const lagsMs = [
      this.#lagOf(key, BY_TIMER),
      this.#lagOf(key, BY_CLOCK),
      this.#lagOf(key, BY_SEEN),
    ] as const;
    if (paging !== undefined) return [seenMs, timers, lagsMs, state, paging];
    return state === undefined ? [seenMs, timers, lagsMs] : [seenMs, timers, lagsMs, state];
  }
}

function only(bucket: string, key: string): StateRange {
  return { bucket, from: key, before: `${key}\0` };
}
