import { Refusal } from "../errors.js";
import { clone } from "../values/clone.js";
import { Agenda } from "./agenda.js";
import { metadataOf } from "./item.js";
import type { KeyedItem, Operator, StepContext, StepDefinition } from "./operator.js";
import {
  type AnyHandlers,
  KeyDraft,
  type StoredKey,
  type StoredTimer,
  type Timer,
} from "./process-context.js";
import { rowsOf } from "./transform.js";

const BUCKET = "";
const UNSEEN: StoredKey = { seenMs: -Infinity, timers: [] };

export function processKeys(handlers: AnyHandlers, ttlMs: number): StepDefinition {
  return {
    layout: "process",
    columns: [],
    canRefuseLate: false,
    holdBackMs: 0,
    create: (context) => new Process(context, handlers, ttlMs),
    migrateCell(old) {
      const stored = old.value as StoredKey;
      return stored.state === undefined ? stored : { ...stored, state: old.migrate(stored.state) };
    },
  };
}

class Process implements Operator {
  readonly #byEventTime = new Agenda((keyId) => this.#eventDueOf(this.#read(keyId)));
  readonly #byClock = new Agenda((keyId) => dueOf(this.#read(keyId), "clock"));

  constructor(
    private readonly context: StepContext,
    private readonly handlers: AnyHandlers,
    private readonly ttlMs: number,
  ) {
    for (const keyId of context.state.keys(BUCKET)) {
      this.#schedule(keyId, context.state.peek(BUCKET, keyId) as StoredKey);
    }
  }

  onItem(item: KeyedItem): void {
    const { keyId, timeMs } = item;
    const stored = this.#read(keyId);
    const draft = new KeyDraft(this.handlers, keyId, stored, this.context.nowMs);
    // The handler may keep the event in its state and change it there.
    const result = this.handlers.onEvent(clone(item.value), Object.assign(draft, metadataOf(item)));
    const rows = rowsFrom(result);
    const next = draft.toStored(Math.max(stored.seenMs, timeMs));
    if (next.timers.length > 0 && this.handlers.onTimer === undefined) {
      throw new Refusal("BAD_VALUE", "the handler set a timer, but the step has no onTimer");
    }
    this.#write(keyId, next);
    for (const row of rows) this.context.emit({ keyId, timeMs, cause: item }, row);
  }

  onWatermark(watermarkMs: number): void {
    let keyId: string | undefined;
    while ((keyId = this.#byEventTime.firstDue(watermarkMs)) !== undefined) {
      const stored = this.#read(keyId);
      const timer = firstTimer(stored, "event-time");
      if (timer?.[1] === this.#eventDueOf(stored)) this.#fire(keyId, timer, timer[1]);
      else this.#write(keyId, { seenMs: stored.seenMs, timers: stored.timers });
    }
  }

  onBatchEnd(): void {
    const { nowMs, watermarkMs } = this.context;
    // Rows dated at the watermark are on time for every later step.
    const timeMs = Number.isFinite(watermarkMs) ? watermarkMs : nowMs;
    let keyId: string | undefined;
    while ((keyId = this.#byClock.firstDue(nowMs)) !== undefined) {
      this.#fire(keyId, firstTimer(this.#read(keyId), "clock") as StoredTimer, timeMs);
    }
    // Those may have set event-time timers that are due already.
    this.onWatermark(watermarkMs);
  }

  nextEmitMs(): number {
    return this.#byEventTime.nextDueMs();
  }

  nextClockMs(): number {
    return this.#byClock.nextDueMs();
  }

  #fire(keyId: string, timer: StoredTimer, timeMs: number): void {
    const before = this.#read(keyId);
    const stored = { ...before, timers: before.timers.filter((other) => other !== timer) };
    const fired: Timer = { name: timer[0], time: new Date(timer[1]), kind: timer[2] };
    const draft = new KeyDraft(this.handlers, keyId, stored, this.context.nowMs, timer);
    let rows: unknown[];
    try {
      rows = rowsFrom(this.handlers.onTimer?.(fired, draft));
    } catch (error) {
      this.#write(keyId, stored);
      return this.context.refuse({ keyId, timeMs }, fired, error);
    }
    const next = draft.toStored(stored.seenMs);
    // At the end of the input every timer is due, so one that sets itself again would never stop.
    const isEnd = this.context.watermarkMs === Infinity;
    const timers = isEnd ? next.timers.filter((t) => stored.timers.includes(t)) : next.timers;
    this.#write(keyId, { ...next, timers });
    for (const row of rows) this.context.emit({ keyId, timeMs }, row);
  }

  #eventDueOf(stored: StoredKey): number {
    const expiryMs = stored.state === undefined ? Infinity : stored.seenMs + this.ttlMs;
    return Math.min(dueOf(stored, "event-time"), expiryMs);
  }

  #read(keyId: string): StoredKey {
    return this.context.state.cell<StoredKey>(BUCKET, keyId).value ?? UNSEEN;
  }

  #write(keyId: string, stored: StoredKey): void {
    const isEmpty = stored.state === undefined && stored.timers.length === 0;
    this.context.state.cell<StoredKey>(BUCKET, keyId).set(isEmpty ? undefined : stored);
    this.#schedule(keyId, stored);
  }

  #schedule(keyId: string, stored: StoredKey): void {
    this.#byEventTime.note(keyId, this.#eventDueOf(stored));
    this.#byClock.note(keyId, dueOf(stored, "clock"));
  }
}

/** A row may be the state itself, which a later call must not reach. */
function rowsFrom(result: unknown): unknown[] {
  return result == null ? [] : clone(rowsOf(result));
}

function firstTimer({ timers }: StoredKey, kind: Timer["kind"]): StoredTimer | undefined {
  let first: StoredTimer | undefined;
  for (const timer of timers) {
    if (timer[2] === kind && (first === undefined || timer[1] < first[1])) first = timer;
  }
  return first;
}

function dueOf(stored: StoredKey, kind: Timer["kind"]): number {
  return firstTimer(stored, kind)?.[1] ?? Infinity;
}
