import type { StateRange } from "../../log/step-data.js";
import { clone } from "../../values/clone.js";
import { hasNull, keyOf } from "../../values/key.js";
import { type Origin, withoutBody } from "../runtime/item.js";
import {
  anyLaterTime,
  behindWatermark,
  type KeyedItem,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { AFTER_NUMBERS, groupOf, numberAt, sortableNumber } from "../runtime/sortable.js";
import { ExpiryQueue } from "../stateful/expiry-queue.js";
import { timelineKey } from "../stateful/timeline.js";
import type { IsDelete, Version } from "./latest.js";
import { isOlder, stampOf } from "./version-order.js";

/** The events that wait for the watermark, by time and then in order of arrival. */
const WAITING = "waiting";
/** The table's rows, by key and the time from which they hold. */
const VERSIONS = "versions";
/** When each version starts to hold, after which the one before it can be forgotten. */
const STARTING = "#starting";

type Waiting = [keyId: string, finerNs: number, origin: Origin, event: unknown];

export interface AsOfOptions {
  readonly type: "left" | "inner";
  readonly isDelete: IsDelete;
}

/** Port 0 has the events, and port 1 every version of the table's rows. */
export function asOfJoin(options: AsOfOptions): StepDefinition {
  return {
    layout: "joinAsOf",
    columns: [],
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    create: (context) => new AsOfJoin(context, options),
    migrateCell(old) {
      const stored = old.value as unknown[];
      const side = old.bucket === WAITING ? "event" : "row";
      if (old.bucket === STARTING || stored.length === 1) return stored;
      return [...stored.slice(0, -1), old.migrate(stored.at(-1), side)];
    },
  };
}

class AsOfJoin implements Operator {
  readonly #starting: ExpiryQueue;
  /** The time of the first event that waits. It is asked for between any two records. */
  #firstMs: number | undefined;

  constructor(
    private readonly context: StepContext,
    private readonly options: AsOfOptions,
  ) {
    this.#starting = new ExpiryQueue(context.state, STARTING, 0);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    const { state } = this.context;
    yield { bucket: WAITING };
    for (const key of state.keysIn({ bucket: WAITING })) {
      if (numberAt(key) >= watermarkMs) break;
      yield versionsOf((state.peek(WAITING, key) as Waiting)[0]);
    }
    yield* this.#starting.needs(watermarkMs, ({ id }) => versionsOf(id));
    for (const { keyId } of inputs.flat()) yield versionsOf(keyId);
  }

  onItem(item: KeyedItem, port: number): void {
    const watermarkMs = this.context.watermarkFor(item);
    const isLate = item.timeMs < watermarkMs;
    // The events to come need even a late version, or they would be given a stale row.
    if (port === 1) this.#addVersion(item);
    else if (!isLate) this.#wait(item);
    if (!isLate) return;
    const kept = port === 1 ? "; it holds only for the events that have yet to be joined" : "";
    this.context.late(item, behindWatermark(item, watermarkMs) + kept);
  }

  onWatermark(watermarkMs: number): void {
    const { context } = this;
    while (this.#nextMs < watermarkMs) {
      if (!context.mayFire(this.#nextMs)) return;
      this.#joinFirst();
    }
    while (this.#starting.hasExpired(watermarkMs) && context.mayFire(context.outputWatermarkMs)) {
      this.#forgetReplaced(this.#starting.takeFirst().id, watermarkMs);
    }
  }

  nextEmitMs(): number {
    return this.#nextMs + 1;
  }

  get #nextMs(): number {
    if (this.#firstMs !== undefined) return this.#firstMs;
    const key = this.context.state.firstKey({ bucket: WAITING });
    return (this.#firstMs = key === undefined ? Infinity : numberAt(key));
  }

  #addVersion(item: KeyedItem): void {
    const isDelete = this.options.isDelete(item);
    const { keyId, timeMs, finerNs } = item;
    const key = timelineKey(keyId, timeMs) + sortableNumber(finerNs);
    const cell = this.context.state.cell<Version>(VERSIONS, key);
    const stamp = stampOf(item);
    if (cell.value && isOlder(stamp, cell.value[0])) return;
    cell.set(isDelete ? [stamp] : [stamp, item.value]);
    this.#starting.add(timeMs, keyId);
  }

  /** Of the versions from before the watermark, events to come need only the last. */
  #forgetReplaced(keyId: string, watermarkMs: number): void {
    const { state } = this.context;
    const past = {
      bucket: VERSIONS,
      from: groupOf(keyId),
      before: timelineKey(keyId, watermarkMs),
    };
    for (const key of state.keysIn({ ...past, before: state.lastKey(past) })) {
      state.cell(VERSIONS, key).set(undefined);
    }
  }

  #wait({ keyId, timeMs, finerNs, origin, value }: KeyedItem): void {
    const { state } = this.context;
    const from = sortableNumber(timeMs);
    const twin = state.lastKey({ bucket: WAITING, from, before: from + AFTER_NUMBERS });
    const rank = twin === undefined ? 0 : numberAt(twin, from.length) + 1;
    this.#firstMs = Math.min(this.#nextMs, timeMs);
    state
      .cell<Waiting>(WAITING, from + sortableNumber(rank))
      .set([keyId, finerNs, withoutBody(origin), value]);
  }

  #joinFirst(): void {
    const { state } = this.context;
    const timeMs = this.#nextMs;
    const cell = state.cell<Waiting>(WAITING, state.firstKey({ bucket: WAITING }) as string);
    const [keyId, finerNs, origin, event] = cell.value as Waiting;
    cell.set(undefined);
    this.#firstMs = undefined;
    const from = groupOf(keyId);
    const before = from + sortableNumber(timeMs) + sortableNumber(finerNs + 1);
    const key = hasNull(keyId) ? undefined : state.lastKey({ bucket: VERSIONS, from, before });
    const version = key === undefined ? undefined : state.cell<Version>(VERSIONS, key).value;
    if (version?.length !== 2 && this.options.type === "inner") return;
    const row = version?.length === 2 ? clone(version[1]) : null;
    const cause = { origin, watermarkMs: -Infinity };
    this.context.emit({ keyId, timeMs, finerNs, cause }, { key: keyOf(keyId), event, row });
  }
}

function versionsOf(keyId: string): StateRange {
  return { bucket: VERSIONS, from: groupOf(keyId), before: groupOf(keyId) + AFTER_NUMBERS };
}
