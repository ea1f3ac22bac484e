import { Refusal } from "../../errors.js";
import type { StateRange } from "../../log/step-data.js";
import { clone } from "../../values/clone.js";
import { metadataOf } from "../runtime/item.js";
import {
  anyLaterTime,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { rowsOf } from "../stateless/transform.js";
import { cellFormatOf, KEYS, NOTES, PAUSE, type StoredKey, WARNED } from "./cells.js";
import { timersAtEnd, unfiredNotice } from "./end-of-input.js";
import { type AnyHandlers, KeyDraft, type Timer } from "./key-context.js";
import type { StoredTimer } from "./key-timers.js";
import { BY_CLOCK, BY_SEEN, BY_TIMER, type OpenKey, OpenKeys } from "./open-keys.js";
import { StateDraft } from "./state/key-state.js";

/**
 * How many early entries a batch corrects at the front of each queue, so that it says truly when
 * the step is next due. Saying too early costs only an empty batch, which then corrects many.
 */
const CORRECTIONS = { withRecords: 4, without: 4096 };

/** The clock timers that were due when a batch ended. They fire together, even across pauses. */
type ClockRound = readonly [nowMs: number, watermarkMs: number];
type Pause = readonly [reachedMs: number, round: ClockRound | null, hasBegunRound: boolean];

export function processKeys(handlers: AnyHandlers, ttlMs: number): StepDefinition {
  return {
    layout: "process",
    columns: [],
    canRefuseLate: false,
    holdBackMs: 0,
    nextDueAfter: handlers.onTimer || ttlMs !== Infinity ? anyLaterTime : undefined,
    cellFormat: cellFormatOf(ttlMs !== Infinity),
    create: (context) => new Process(context, handlers, ttlMs),
    migrateCell(old) {
      if (old.bucket !== KEYS) return old.value;
      const [seenMs, timers, lagsMs, state] = old.value as StoredKey;
      return state === undefined ? old.value : [seenMs, timers, lagsMs, old.migrate(state)];
    },
  };
}

class Process implements Operator {
  readonly #keys: OpenKeys;
  /** The watermark, or while it is firing timers, how far it has come with them. */
  #reachedMs: number;
  #round: ClockRound | null = null;
  #hasBegunRound = false;
  #hasResumed = false;
  #hasHadRecords = false;

  constructor(
    private readonly context: StepContext,
    private readonly handlers: AnyHandlers,
    private readonly ttlMs: number,
  ) {
    this.#keys = new OpenKeys(context.state, ttlMs !== Infinity);
    this.#reachedMs = context.watermarkMs;
  }

  needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    const keyIds = new Set(inputs.flatMap((items) => items.map((item) => item.keyId)));
    const untilMs = Math.max(watermarkMs, this.context.watermarkMs);
    const seenMs = this.ttlMs === Infinity ? -Infinity : untilMs - this.ttlMs;
    const throughMs = [untilMs, this.context.nowMs, seenMs].map(Math.floor);
    return this.#keys.needs(
      keyIds,
      throughMs,
      CORRECTIONS[keyIds.size ? "withRecords" : "without"],
    );
  }

  onItem(item: KeyedItem): void {
    const { keyId, timeMs } = item;
    const key = this.#keys.open(keyId);
    this.#hasHadRecords = true;
    const rows = this.#call(key, timeMs, undefined, item);
    key.seenMs = Math.max(key.seenMs, timeMs);
    this.#keys.noteChange(key);
    for (const row of rows)
      this.context.emit({ keyId, timeMs, finerNs: item.finerNs, cause: item }, row);
  }

  onWatermark(watermarkMs: number): void {
    this.#fireUpTo(watermarkMs);
  }

  onBatchEnd(): void {
    const { nowMs, watermarkMs, state } = this.context;
    let isDone = this.#fireUpTo(watermarkMs);
    // If a new round followed a paused one at once, it could pause too, and so on without end.
    const mayBeginRound = !this.#hasBegunRound && !this.context.isWaitingForOthers;
    if (isDone && (mayBeginRound || this.#hasHadRecords)) {
      this.#round = [nowMs, watermarkMs];
      this.#hasBegunRound = true;
      isDone = this.#fireUpTo(watermarkMs);
    }
    const pause: Pause = [this.#reachedMs, this.#round, this.#hasBegunRound];
    state.cell<Pause>(NOTES, PAUSE).set(isDone ? undefined : pause);
    if (isDone) {
      const limit = CORRECTIONS[this.#hasHadRecords ? "withRecords" : "without"];
      this.#keys.correctFirst(BY_TIMER, limit);
      this.#keys.correctFirst(BY_CLOCK, limit);
      if (this.ttlMs !== Infinity) this.#keys.correctFirst(BY_SEEN, limit);
    }
    this.#keys.store();
  }

  nextEmitMs(): number {
    return Math.min(this.#keys.first(BY_TIMER).timeMs, this.#nextExpiryMs());
  }

  get onlyForgets(): boolean {
    return this.ttlMs !== Infinity && this.#keys.first(BY_TIMER).timeMs === Infinity;
  }

  nextClockMs(): number {
    return this.#keys.first(BY_CLOCK).timeMs;
  }

  #nextExpiryMs(): number {
    return this.ttlMs === Infinity ? Infinity : this.#keys.first(BY_SEEN).timeMs + this.ttlMs;
  }

  /** Returns false if the batch had no room for all that is due. */
  #fireUpTo(watermarkMs: number): boolean {
    if (!this.#hasResumed && !this.#resume(watermarkMs)) return false;
    // Clock timers may set event-time timers that are due already, and those come after them all.
    if (this.#round !== null && !this.#fireClockTimers(this.#round)) return false;
    const keys = this.#keys;
    for (let dueMs = this.nextEmitMs(); isDue(dueMs, watermarkMs); dueMs = this.nextEmitMs()) {
      if (!this.context.mayFire(dueMs)) return false;
      const { timeMs, keyId } = keys.first(BY_TIMER);
      // What is due together goes in order of key, and a key's timers go before its expiry.
      const isExpiry =
        timeMs > dueMs || (this.#nextExpiryMs() === dueMs && keys.first(BY_SEEN).keyId < keyId);
      const key = keys.open(isExpiry ? keys.first(BY_SEEN).keyId : keyId);
      if (keys.correct(key, isExpiry ? BY_SEEN : BY_TIMER)) continue;
      if (isExpiry) {
        key.state.replace(undefined);
        keys.noteChange(key);
      } else {
        this.#reachedMs = Math.max(this.#reachedMs, dueMs);
        this.#fire(key, key.timers.first("event-time") as StoredTimer, dueMs);
      }
    }
    this.#reachedMs = Math.max(this.#reachedMs, watermarkMs);
    return true;
  }

  /** Takes up what an earlier batch or a deployment left unfinished. */
  #resume(watermarkMs: number): boolean {
    const pause = this.context.state.cell<Pause>(NOTES, PAUSE).value;
    if (pause !== undefined) [this.#reachedMs, this.#round, this.#hasBegunRound] = pause;
    const progressMs = Math.min(this.#round?.[1] ?? watermarkMs, this.#keys.first(BY_TIMER).timeMs);
    return (this.#hasResumed = this.#keys.queueForTtl(() => this.context.mayFire(progressMs)));
  }

  #fireClockTimers([nowMs, watermarkMs]: ClockRound): boolean {
    // Rows dated at the watermark are on time for every later step.
    const timeMs = Number.isFinite(watermarkMs) ? watermarkMs : nowMs;
    while (this.nextClockMs() <= nowMs) {
      if (!this.context.mayFire(watermarkMs)) return false;
      const key = this.#keys.open(this.#keys.first(BY_CLOCK).keyId);
      if (this.#keys.correct(key, BY_CLOCK)) continue;
      this.#fire(key, key.timers.first("clock") as StoredTimer, timeMs);
    }
    this.#round = null;
    return true;
  }

  /** `timeMs` dates its rows. */
  #fire(key: OpenKey, timer: StoredTimer, timeMs: number): void {
    const row = { keyId: key.id, timeMs };
    let values: unknown[] = [];
    try {
      this.context.enterCallback();
      values = this.#call(key, this.#reachedMs, timer, undefined);
    } catch (error) {
      key.timers.clear(timer[0]);
      this.context.refuse(row, timerOf(timer), error);
    }
    this.#keys.noteChange(key);
    for (const value of values) this.context.emit(row, value);
  }

  /** Calls the handler of a timer or an event, applies what it did, and returns its rows. */
  #call(
    key: OpenKey,
    timeMs: number,
    firing: StoredTimer | undefined,
    item: KeyedItem | undefined,
  ): unknown[] {
    const { handlers, context } = this;
    const state = new StateDraft(key.state, handlers);
    const call = { timeMs, reachedMs: this.#reachedMs, nowMs: context.nowMs, firing };
    const draft = new KeyDraft(key.id, state, key.timers, call);
    try {
      // The handler may keep the event in its state and change it there.
      const result = item
        ? handlers.onEvent(clone(item.value), Object.assign(draft, metadataOf(item)))
        : handlers.onTimer?.(timerOf(firing as StoredTimer), draft);
      // A row may be the state itself, which a later call must not reach.
      const rows = result == null ? [] : clone(rowsOf(result));
      if (item && handlers.onTimer === undefined && KeyDraft.timerCountOf(draft) > 0) {
        throw new Refusal("BAD_VALUE", "the handler set a timer, but the step has no onTimer");
      }
      if (!state.isSpoiled()) {
        state.apply();
        if (!firing || context.watermarkMs !== Infinity) KeyDraft.applyTimers(draft);
        else this.#setAtEnd(key, firing, KeyDraft.withholdTimers(draft));
        return rows;
      }
    } catch (error) {
      if (!state.isSpoiled(error)) throw error;
    } finally {
      state.close();
    }
    // The handler did something that works only on plain values. That call has left no trace.
    key.state.unpage();
    return this.#call(key, timeMs, firing, item);
  }

  #setAtEnd(key: OpenKey, firing: StoredTimer, timers: readonly StoredTimer[]): void {
    for (const timer of timersAtEnd(firing, timers, key.seenMs)) key.timers.set(timer);
    const unfired = timers.find(([name]) => !key.timers.has(name));
    if (unfired === undefined) return;
    const warned = this.context.state.cell<1>(NOTES, WARNED);
    if (warned.value === undefined) this.context.warn(unfiredNotice(unfired));
    warned.set(1);
  }
}

function isDue(dueMs: number, watermarkMs: number): boolean {
  return dueMs <= watermarkMs && dueMs !== Infinity;
}

function timerOf([name, timeMs, kind]: StoredTimer): Timer {
  return { name, time: new Date(timeMs), kind };
}
