import { Refusal } from "../errors.js";
import { clone } from "../values/clone.js";
import { describeType } from "../values/describe.js";
import type { Duration } from "../values/duration.js";
import { type Key, keyOf } from "../values/key.js";
import type { EventMetadata } from "../values/metadata.js";

export interface Timer {
  readonly name: string;
  readonly time: Date;
  readonly kind: "event-time" | "clock";
}

/** One key's state and timers. If the handler throws, nothing that it did here takes effect. */
export interface KeyContext<K, State> {
  readonly key: K;
  /** Change it in place or assign to it. It must be storable. */
  state: State;
  /** The batch's time, by the clock. */
  readonly now: Date;
  /** Forgets the state, but not the timers. */
  readonly clearState: () => void;
  /** Fires when the watermark reaches `time`. It replaces any timer with this name. */
  readonly setTimer: (name: string, time: Date | number) => void;
  /** Fires when the clock reaches `time`. It replaces any timer with this name. */
  readonly setClockTimer: (name: string, time: Date | number) => void;
  readonly clearTimer: (name: string) => void;
}

/** Handlers return their rows, as an array or from a generator, or return nothing. */
export interface ProcessHandlers<K, T, State, FromEvent, FromTimer> {
  /** The state of a key that has none. */
  initial?(): State;
  onEvent(event: T, context: KeyContext<K, State> & EventMetadata): Iterable<FromEvent> | void;
  onTimer?(timer: Timer, context: KeyContext<K, State>): Iterable<FromTimer> | void;
  /** A key's state is forgotten when the watermark is this far past its latest event. */
  readonly ttl?: Duration;
}

export type AnyHandlers = ProcessHandlers<Key, unknown, unknown, unknown, unknown>;

export type StoredTimer = readonly [name: string, timeMs: number, kind: Timer["kind"]];

export interface StoredKey {
  /** Absent if the key has none. */
  readonly state?: unknown;
  /** The time of the key's latest event, from which its time to live counts. */
  readonly seenMs: number;
  readonly timers: readonly StoredTimer[];
}

const MAX_TIMERS_PER_KEY = 1000;
const MAX_DATE_MS = 8.64e15;

/** Collects what one call of a handler does, apart from the stored key, which it never changes. */
export class KeyDraft implements KeyContext<Key, unknown> {
  readonly key: Key;
  readonly now: Date;
  readonly #handlers: AnyHandlers;
  readonly #firing: StoredTimer | undefined;
  #timers: readonly StoredTimer[];
  #state: unknown;
  /** The state is copied on first use, since many calls never look at it. */
  #isOwnState = false;

  constructor(
    handlers: AnyHandlers,
    keyId: string,
    stored: StoredKey,
    nowMs: number,
    firing?: StoredTimer,
  ) {
    this.key = keyOf(keyId);
    this.now = new Date(nowMs);
    this.#handlers = handlers;
    this.#firing = firing;
    this.#timers = stored.timers;
    this.#state = stored.state;
  }

  get state(): unknown {
    if (!this.#isOwnState) {
      this.state = clone(this.#state === undefined ? this.#handlers.initial?.() : this.#state);
    }
    return this.#state;
  }

  set state(state: unknown) {
    this.#state = state;
    this.#isOwnState = true;
  }

  // These are fields, so that they work when a handler destructures its context.
  readonly clearState = (): void => {
    this.#state = undefined;
    this.#isOwnState = false;
  };
  readonly setTimer = (name: string, time: Date | number): void =>
    this.#set(name, time, "event-time");
  readonly setClockTimer = (name: string, time: Date | number): void =>
    this.#set(name, time, "clock");
  readonly clearTimer = (name: string): void => {
    this.#timers = this.#timers.filter(([other]) => other !== name);
  };

  toStored(seenMs: number): StoredKey {
    const timers = this.#timers;
    return this.#state === undefined ? { seenMs, timers } : { state: this.#state, seenMs, timers };
  }

  #set(name: unknown, time: unknown, kind: Timer["kind"]): void {
    const timeMs = time instanceof Date ? time.getTime() : time;
    if (
      typeof name !== "string" ||
      typeof timeMs !== "number" ||
      !(Math.abs(timeMs) <= MAX_DATE_MS)
    ) {
      const given = `${describeType(name)} and ${describeType(time)}`;
      throw new Refusal("BAD_VALUE", `a timer needs a name and a Date or epoch ms, not ${given}`);
    }
    if (this.#firing?.[2] === kind && timeMs <= this.#firing[1]) {
      throw new Refusal("BAD_VALUE", "a timer that a timer sets must be later, or it never ends");
    }
    this.clearTimer(name);
    if (this.#timers.length >= MAX_TIMERS_PER_KEY) {
      throw new Refusal("TOO_LARGE", `a key can have at most ${MAX_TIMERS_PER_KEY} timers`);
    }
    this.#timers = [...this.#timers, [name, Math.ceil(timeMs), kind]];
  }
}
