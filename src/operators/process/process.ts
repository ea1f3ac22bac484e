import { Refusal } from "../../errors.js";
import { clone } from "../../values/clone.js";
import { Agenda } from "../runtime/agenda.js";
import { metadataOf } from "../runtime/item.js";
import { firstIn, KeyTimers, type StoredTimer, type TimerKind } from "./key-timers.js";
import {
  anyLaterTime,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import {
  type AnyHandlers,
  KeyDraft,
  type OpenKey,
  type StoredKey,
  type Timer,
} from "./key-context.js";
import { rowsOf } from "../stateless/transform.js";

const BUCKET = "";
const UNSEEN: StoredKey = { seenMs: -Infinity, timers: [] };

export function processKeys(handlers: AnyHandlers, ttlMs: number): StepDefinition {
  return {
    layout: "process",
    columns: [],
    canRefuseLate: false,
    holdBackMs: 0,
    nextDueAfter: handlers.onTimer || ttlMs !== Infinity ? anyLaterTime : undefined,
    create: (context) => new Process(context, handlers, ttlMs),
    migrateCell(old) {
      const stored = old.value as StoredKey;
      return stored.state === undefined ? stored : { ...stored, state: old.migrate(stored.state) };
    },
  };
}

class Process implements Operator {
  readonly #byEventTime = new Agenda((keyId) => this.#eventDueOf(this.#look(keyId)));
  readonly #byClock = new Agenda((keyId) => dueOf(this.#look(keyId), "clock"));
  readonly #open = new Map<string, OpenKey>();
  /** The keys that have an event-time timer. It is kept only under a ttl. */
  readonly #withTimers = new Set<string>();
  /** The watermark, or while it is firing timers, how far it has come with them. */
  #reachedMs: number;

  constructor(
    private readonly context: StepContext,
    private readonly handlers: AnyHandlers,
    private readonly ttlMs: number,
  ) {
    this.#reachedMs = context.watermarkMs;
    for (const keyId of context.state.keys(BUCKET)) {
      this.#schedule(keyId, context.state.peek(BUCKET, keyId) as StoredKey);
    }
  }

  onItem(item: KeyedItem): void {
    const { keyId, timeMs } = item;
    const open = this.#openKey(keyId);
    const draft = this.#draft(keyId, open, timeMs, undefined);
    // The handler may keep the event in its state and change it there.
    const result = this.handlers.onEvent(clone(item.value), Object.assign(draft, metadataOf(item)));
    const rows = rowsFrom(result);
    if (this.handlers.onTimer === undefined && KeyDraft.timerCountOf(draft) > 0) {
      throw new Refusal("BAD_VALUE", "the handler set a timer, but the step has no onTimer");
    }
    KeyDraft.apply(draft, true);
    open.seenMs = Math.max(open.seenMs, timeMs);
    this.#noteChange(keyId, open);
    for (const row of rows) this.context.emit({ keyId, timeMs, cause: item }, row);
  }

  onWatermark(watermarkMs: number): void {
    let keyId: string | undefined;
    while ((keyId = this.#byEventTime.firstDue(watermarkMs)) !== undefined) {
      const open = this.#openKey(keyId);
      if (!this.context.mayFire(this.#eventDueOf(open))) return;
      const timer = open.timers.first("event-time");
      if (timer?.[1] === this.#eventDueOf(open)) {
        this.#reachedMs = Math.max(this.#reachedMs, timer[1]);
        this.#fire(keyId, open, timer, timer[1]);
      } else {
        open.state = undefined;
        this.#noteChange(keyId, open);
      }
    }
    this.#reachedMs = Math.max(this.#reachedMs, watermarkMs);
  }

  onBatchEnd(): void {
    const { nowMs, watermarkMs, state } = this.context;
    // Rows dated at the watermark are on time for every later step.
    const timeMs = Number.isFinite(watermarkMs) ? watermarkMs : nowMs;
    let keyId: string | undefined;
    while ((keyId = this.#byClock.firstDue(nowMs)) !== undefined) {
      if (!this.context.mayFire(this.context.outputWatermarkMs)) break;
      const open = this.#openKey(keyId);
      this.#fire(keyId, open, open.timers.first("clock") as StoredTimer, timeMs);
    }
    // Those may have set event-time timers that are due already.
    this.onWatermark(watermarkMs);
    for (const [id, open] of this.#open) state.cell<StoredKey>(BUCKET, id).set(storedOf(open));
    this.#open.clear();
  }

  nextEmitMs(): number {
    return this.#byEventTime.nextDueMs();
  }

  get onlyForgets(): boolean {
    return this.ttlMs !== Infinity && this.#withTimers.size === 0;
  }

  nextClockMs(): number {
    return this.#byClock.nextDueMs();
  }

  /** `timeMs` dates its rows. */
  #fire(keyId: string, open: OpenKey, timer: StoredTimer, timeMs: number): void {
    const fired: Timer = { name: timer[0], time: new Date(timer[1]), kind: timer[2] };
    const draft = this.#draft(keyId, open, this.#reachedMs, timer);
    let rows: unknown[];
    try {
      this.context.enterCallback();
      rows = rowsFrom(this.handlers.onTimer?.(fired, draft));
    } catch (error) {
      open.timers.clear(timer[0]);
      this.#noteChange(keyId, open);
      return this.context.refuse({ keyId, timeMs }, fired, error);
    }
    // At the end of the input every timer is due, so one that sets itself again would never stop.
    KeyDraft.apply(draft, this.context.watermarkMs !== Infinity);
    this.#noteChange(keyId, open);
    for (const row of rows) this.context.emit({ keyId, timeMs }, row);
  }

  #draft(keyId: string, open: OpenKey, timeMs: number, firing: StoredTimer | undefined): KeyDraft {
    const call = { timeMs, reachedMs: this.#reachedMs, nowMs: this.context.nowMs, firing };
    return new KeyDraft(this.handlers, keyId, open, call);
  }

  #eventDueOf(key: OpenKey | StoredKey): number {
    const expiryMs = key.state === undefined ? Infinity : key.seenMs + this.ttlMs;
    return Math.min(dueOf(key, "event-time"), expiryMs);
  }

  /** Reads a key without indexing its timers. */
  #look(keyId: string): OpenKey | StoredKey {
    return this.#open.get(keyId) ?? this.#stored(keyId);
  }

  #openKey(keyId: string): OpenKey {
    let open = this.#open.get(keyId);
    if (open === undefined) {
      const { state, seenMs, timers } = this.#stored(keyId);
      this.#open.set(keyId, (open = { state, seenMs, timers: new KeyTimers(timers) }));
    }
    return open;
  }

  #stored(keyId: string): StoredKey {
    return this.context.state.cell<StoredKey>(BUCKET, keyId).value ?? UNSEEN;
  }

  #noteChange(keyId: string, open: OpenKey): void {
    // An empty key is not stored, so it must be as good as new within its batch too.
    if (isEmpty(open)) open.seenMs = UNSEEN.seenMs;
    this.#schedule(keyId, open);
  }

  #schedule(keyId: string, key: OpenKey | StoredKey): void {
    this.#byEventTime.note(keyId, this.#eventDueOf(key));
    this.#byClock.note(keyId, dueOf(key, "clock"));
    if (this.ttlMs === Infinity) return;
    if (dueOf(key, "event-time") === Infinity) this.#withTimers.delete(keyId);
    else this.#withTimers.add(keyId);
  }
}

/** A row may be the state itself, which a later call must not reach. */
function rowsFrom(result: unknown): unknown[] {
  return result == null ? [] : clone(rowsOf(result));
}

function isEmpty({ state, timers }: OpenKey): boolean {
  return state === undefined && timers.size === 0;
}

function storedOf(open: OpenKey): StoredKey | undefined {
  if (isEmpty(open)) return undefined;
  const { state, seenMs } = open;
  const timers = open.timers.toStored();
  return state === undefined ? { seenMs, timers } : { state, seenMs, timers };
}

function dueOf({ timers }: OpenKey | StoredKey, kind: TimerKind): number {
  const first = timers instanceof KeyTimers ? timers.first(kind) : firstIn(timers, kind);
  return first?.[1] ?? Infinity;
}
