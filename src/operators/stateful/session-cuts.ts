// Where a key's sessions begin and end, once an event has been added to them.
import type { StateRange } from "../../log/step-data.js";
import { clone } from "../../values/clone.js";
import { AFTER_NUMBERS, groupOf, numberAt, sortableNumber } from "../runtime/sortable.js";
import type { Cell, StepState } from "../runtime/step-state.js";
import { limitOf } from "../windows/session.js";
import type { SessionWindows } from "../windows/window.js";
import type { Accumulators, Reducer } from "./reducer.js";
import { timelineRange } from "./timeline.js";

/** Each session, under its key and start. */
export const SESSIONS = "sessions";
/**
 * Under `maxDuration`: what each millisecond added to a session, under its key and time. An earlier
 * event moves a session's start and so its limit, and the session is then cut anew from these.
 */
export const PARTS = "parts";

export type StoredSession = [lastMs: number, accumulators: Accumulators];

export interface Session {
  /** The times of its first and last events. */
  readonly startMs: number;
  readonly lastMs: number;
  readonly accumulators: Accumulators;
}

export interface SessionInState extends Session {
  readonly cell: Cell<StoredSession>;
}

export interface Recut {
  /** The stored sessions that the event changes, in order. */
  readonly before: readonly SessionInState[];
  /** Those that replace them. The event belongs to the first, and has yet to be added to it. */
  readonly after: readonly Session[];
}

/** It only reads, so an event that is refused afterwards leaves no trace. */
export class SessionCutter {
  constructor(
    private readonly state: StepState,
    private readonly windows: SessionWindows,
    private readonly reducer: Reducer,
  ) {}

  recut(keyId: string, timeMs: number): Recut {
    const group = groupOf(keyId);
    const justAfter = group + sortableNumber(timeMs + 1);
    const earlierKey = this.state.lastKey({ bucket: SESSIONS, from: group, before: justAfter });
    const earlier = this.#sessionAt(earlierKey, group);
    const joined = earlier && this.#takes(earlier, timeMs) ? earlier : undefined;
    const before = joined ? [joined] : [];
    const after: Session[] = [];

    let startMs = joined?.startMs ?? timeMs;
    let lastMs = Math.max(timeMs, joined?.lastMs ?? timeMs);
    let accumulators = joined?.accumulators;
    let next = this.#firstFrom(justAfter, group);
    while (next && this.#takes({ startMs, lastMs }, next.startMs)) {
      before.push(next);
      const limitMs = limitOf(this.windows, startMs);
      const taken = next.lastMs < limitMs ? next : this.#part(keyId, next.startMs, limitMs - 1);
      accumulators = accumulators
        ? this.reducer.merge(accumulators, taken.accumulators)
        : taken.accumulators;
      lastMs = taken.lastMs;
      if (taken === next) break;
      // The rest starts later than it did, so it may take from the session after it in turn.
      after.push({ startMs, lastMs, accumulators });
      ({ startMs, lastMs, accumulators } = this.#part(keyId, limitMs, next.lastMs));
      next = this.#firstFrom(group + sortableNumber(lastMs + 1), group);
    }
    after.push({ startMs, lastMs, accumulators: accumulators ?? this.reducer.initial() });
    return { before, after };
  }

  /** Whether an event at this time, which is not before the session's start, belongs to it. */
  #takes({ startMs, lastMs }: Omit<Session, "accumulators">, timeMs: number): boolean {
    return timeMs <= lastMs + this.windows.gapMs && timeMs < limitOf(this.windows, startMs);
  }

  #firstFrom(from: string, group: string): SessionInState | undefined {
    const key = this.state.firstKey({ bucket: SESSIONS, from, before: group + AFTER_NUMBERS });
    return this.#sessionAt(key, group);
  }

  #sessionAt(key: string | undefined, group: string): SessionInState | undefined {
    if (key === undefined) return undefined;
    const cell = this.state.cell<StoredSession>(SESSIONS, key);
    const [lastMs, accumulators] = cell.value as StoredSession;
    return { cell, startMs: numberAt(key, group.length), lastMs, accumulators };
  }

  /** A session of the events between two times, both included. */
  #part(keyId: string, fromMs: number, throughMs: number): Session {
    const range: StateRange = timelineRange(PARTS, keyId, fromMs, throughMs);
    const keys = [...this.state.keysIn(range)];
    const timeOf = (key: string | undefined): number =>
      numberAt(key as string, groupOf(keyId).length);
    return { startMs: timeOf(keys[0]), lastMs: timeOf(keys.at(-1)), accumulators: this.#sum(keys) };
  }

  /** By halves, since a merge copies both sides, and a growing result would be copied for each. */
  #sum(keys: readonly string[]): Accumulators {
    if (keys.length <= 1) return clone(this.state.peek(PARTS, keys[0] as string) as Accumulators);
    const half = keys.length >> 1;
    return this.reducer.merge(this.#sum(keys.slice(0, half)), this.#sum(keys.slice(half)));
  }
}
