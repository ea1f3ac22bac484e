// Events and the table's versions both wait for the watermark, and then take effect in order of
// time. So when an event's turn comes, its key's current row is the one that it needs.
import { isIndexBucket, type StateRange } from "../../log/step-data.js";
import { clone } from "../../values/clone.js";
import { hasNull, keyOf } from "../../values/key.js";
import { eventPages } from "../order/held-event.js";
import { WAITING, WaitingEvents, withHeld } from "../order/waiting-events.js";
import {
  anyLaterTime,
  behindWatermark,
  type KeyedItem,
  type OldCell,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import type { IsDelete, Version } from "./latest.js";
import { isOlder, stampOf } from "./version-order.js";

/** The table's versions that do not hold yet. */
const COMING = "coming";
/** Each key's newest version of those that do. */
const CURRENT = "current";

/** A delete has no row. */
type Coming = [] | [row: unknown];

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
    migrateCell,
  };
}

function migrateCell(old: OldCell): unknown {
  if (isIndexBucket(old.bucket)) return old.value;
  if (old.bucket === WAITING) return withHeld(old.value, (event) => old.migrate(event, "event"));
  const migrate = (rows: unknown[]): unknown[] => rows.map((row) => old.migrate(row, "row"));
  if (old.bucket === COMING) return withHeld(old.value, migrate);
  const [stamp, ...row] = old.value as Version;
  return [stamp, ...migrate(row)];
}

export interface AsOfEntry {
  readonly keyId: string;
  readonly side: "events" | "table";
  readonly timeMs: number;
  /** Empty for a delete. */
  readonly held: [] | [event: unknown];
}

/** What a stored cell holds, unless it is an index's. */
export function asOfEntriesIn(bucket: string, key: string, value: unknown): AsOfEntry[] {
  if (bucket === CURRENT) {
    const [[timeMs], ...held] = value as Version;
    return [{ keyId: key, side: "table", timeMs, held }];
  }
  const page = eventPages().unpack(value as unknown[]);
  return page.map(({ keyId, timeMs, held }) =>
    bucket === COMING
      ? { keyId, side: "table", timeMs, held: held as Coming }
      : { keyId, side: "events", timeMs, held: [held] },
  );
}

class AsOfJoin implements Operator {
  readonly #events: WaitingEvents<unknown>;
  readonly #coming: WaitingEvents<Coming>;

  constructor(
    private readonly context: StepContext,
    private readonly options: AsOfOptions,
  ) {
    this.#events = new WaitingEvents(context);
    this.#coming = new WaitingEvents(context, COMING);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    const currentOf = (keyId: string) => [{ bucket: CURRENT, from: keyId, before: `${keyId}\0` }];
    yield* this.#events.needsFor(inputs, watermarkMs, currentOf);
    yield* this.#coming.needsFor([], watermarkMs, currentOf);
  }

  onItem(item: KeyedItem, port: number): void {
    if (port === 0) return this.#events.admit(item, ({ value }) => value);
    // The events to come need even a late version, or they would be given a stale row.
    this.#coming.hold(item, this.options.isDelete(item) ? [] : [item.value]);
    const watermarkMs = this.context.watermarkFor(item);
    if (item.timeMs >= watermarkMs) return;
    const kept = "it holds only for the events that have yet to be joined";
    this.context.late(item, `${behindWatermark(item, watermarkMs)}; ${kept}`);
  }

  onWatermark(watermarkMs: number): void {
    const { context } = this;
    while (Math.min(this.#events.firstMs, this.#coming.firstMs) < watermarkMs) {
      if (!context.mayFire(Math.min(this.#events.firstMs, context.outputWatermarkMs))) return;
      if (this.#isVersionNext()) this.#applyVersion();
      else this.#joinEvent();
    }
  }

  onBatchEnd(): void {
    this.#events.store();
    this.#coming.store();
  }

  nextEmitMs(): number {
    return this.#events.firstMs + 1;
  }

  /** A version holds for an event of the very same time. */
  #isVersionNext(): boolean {
    const leadMs = this.#events.firstMs - this.#coming.firstMs;
    return leadMs === 0 ? this.#coming.first.finerNs <= this.#events.first.finerNs : leadMs > 0;
  }

  #applyVersion(): void {
    const version = this.#coming.takeFirst();
    const cell = this.context.state.cell<Version>(CURRENT, version.keyId);
    const stamp = stampOf(version);
    if (cell.value && isOlder(stamp, cell.value[0])) return;
    cell.set(version.held.length === 0 ? [stamp] : [stamp, version.held[0]]);
  }

  #joinEvent(): void {
    const { keyId, timeMs, finerNs, isDeleteEvent, cause, held: event } = this.#events.takeFirst();
    const { state } = this.context;
    const version = hasNull(keyId) ? undefined : state.cell<Version>(CURRENT, keyId).value;
    if (version?.length !== 2 && this.options.type === "inner") return;
    const row = version?.length === 2 ? clone(version[1]) : null;
    this.context.emit(
      { keyId, timeMs, finerNs, isDeleteEvent, cause },
      { key: keyOf(keyId), event, row },
    );
  }
}
