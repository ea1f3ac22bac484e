import { Refusal } from "../../errors.js";
import { describeType } from "../../values/describe.js";
import type { Duration } from "../../options/duration.js";
import { type Key, keyOf } from "../../values/key.js";
import type { EventMetadata } from "../../values/metadata.js";
import type { KeyTimers, StoredTimer } from "./key-timers.js";
import type { StateDraft } from "./state/key-state.js";
import { type CallTime, checkTimerLimit } from "./timer-limit.js";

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

export interface Call extends CallTime {
  /** The batch's time, by the clock. */
  readonly nowMs: number;
  /** Undefined if the call is for an event. */
  readonly firing: StoredTimer | undefined;
}

const MAX_DATE_MS = 8.64e15;

/** Collects what one call of a handler does, and changes the key only once it is asked to. */
export class KeyDraft implements KeyContext<Key, unknown> {
  readonly key: Key;
  readonly now: Date;
  readonly #state: StateDraft;
  readonly #timers: KeyTimers;
  readonly #call: Call;
  /** By name, in the order of their last change. Undefined clears a timer. */
  #changes: Map<string, StoredTimer | undefined> | undefined;
  /** How many more timers the key would have. */
  #growth = 0;

  constructor(keyId: string, state: StateDraft, timers: KeyTimers, call: Call) {
    this.key = keyOf(keyId);
    this.now = new Date(call.nowMs);
    this.#state = state;
    this.#timers = timers;
    this.#call = call;
    if (call.firing) this.#change(call.firing[0], undefined);
  }

  get state(): unknown {
    return this.#state.get();
  }

  set state(state: unknown) {
    this.#state.set(state);
  }

  // These are fields, so that they work when a handler destructures its context.
  readonly clearState = (): void => this.#state.clear();
  readonly setTimer = (name: string, time: Date | number): void =>
    this.#set(name, time, "event-time");
  readonly setClockTimer = (name: string, time: Date | number): void =>
    this.#set(name, time, "clock");
  readonly clearTimer = (name: string): void => this.#change(name, undefined);

  // These are static, so that handlers do not find them on their context.
  static timerCountOf(draft: KeyDraft): number {
    return draft.#timers.size + draft.#growth;
  }

  static applyTimers(draft: KeyDraft): void {
    for (const [name, timer] of draft.#changes ?? []) {
      if (timer !== undefined) draft.#timers.set(timer);
      else draft.#timers.clear(name);
    }
  }

  /** Clears every timer that the handler cleared or replaced, and gives the new ones unset. */
  static withholdTimers(draft: KeyDraft): StoredTimer[] {
    for (const name of draft.#changes?.keys() ?? []) draft.#timers.clear(name);
    return [...(draft.#changes?.values() ?? [])].filter((timer) => timer !== undefined);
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
    const call = this.#call;
    if (call.firing?.[2] === kind && timeMs <= call.firing[1]) {
      throw new Refusal("BAD_VALUE", "a timer that a timer sets must be later, or it never ends");
    }
    if (!this.#has(name)) checkTimerLimit(this.#timers, this.#growth + 1, call);
    const dueMs = Math.ceil(timeMs);
    // One that is due already waits only for other partitions, or for the end of its batch.
    const isDue = !call.firing && dueMs <= (kind === "clock" ? call.nowMs : call.timeMs);
    this.#change(name, isDue ? [name, dueMs, kind] : [name, dueMs, kind, call.timeMs]);
  }

  #has(name: string): boolean {
    const changes = this.#changes;
    return changes?.has(name) ? changes.get(name) !== undefined : this.#timers.has(name);
  }

  #change(name: string, timer: StoredTimer | undefined): void {
    this.#growth += Number(timer !== undefined) - Number(this.#has(name));
    this.#changes ??= new Map();
    this.#changes.delete(name);
    this.#changes.set(name, timer);
  }
}
