import { isIndexBucket, type StateRange } from "../../log/step-data.js";
import { type Duration, durationMs, formatDuration } from "../../options/duration.js";
import { keyOf } from "../../values/key.js";
import {
  anyLaterTime,
  type KeyedItem,
  type OldCell,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { ExpiryQueue } from "../stateful/expiry-queue.js";
import type { Columns } from "../stateful/reducer.js";
import type { SlidingWindows } from "../windows/window.js";
import { EventQueue, refuseIfLate, withHeld } from "./event-queue.js";
import { KeyWindow, migrateWindowCell, windowRange, WINDOWS } from "./key-window.js";
import { Partials, type Share } from "./partials.js";

/** The moments at which a key's window changes: when an event has joined, or its oldest leaves. */
const CHANGES = "#changes";

/**
 * A window that ends at each moment at which an event enters or leaves it. Unlike the other
 * windows, it includes its end and not its start.
 */
export function sliding(size: Duration): SlidingWindows {
  const sizeMs = durationMs(size, "sliding's size", 1);
  return { kind: "sliding", description: `sliding(${formatDuration(sizeMs)})`, sizeMs };
}

export function slidingAggregate(windows: SlidingWindows, columns: Columns): StepDefinition {
  const partials = new Partials(columns);
  return {
    layout: `aggregate over ${windows.description} with emit "append"`,
    columns: partials.storedColumns,
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    create: (context) => new SlidingAggregate(context, partials, windows.sizeMs),
    migrateCell: (old) => migrateCell(old, partials),
  };
}

function migrateCell(old: OldCell, partials: Partials): unknown {
  if (isIndexBucket(old.bucket)) return old.value;
  if (old.bucket === WINDOWS) return migrateWindowCell(old, partials);
  return withHeld<Share>(old.value, ([own]) => [partials.migrate(own, old)]);
}

class SlidingAggregate implements Operator {
  readonly #waiting: EventQueue<Share>;
  readonly #changes: ExpiryQueue;

  constructor(
    private readonly context: StepContext,
    private readonly partials: Partials,
    private readonly sizeMs: number,
  ) {
    this.#waiting = new EventQueue(context.state);
    this.#changes = new ExpiryQueue(context.state, CHANGES, 0);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    yield* this.#waiting.needs(inputs.flat(), watermarkMs, (keyId) => [windowRange(keyId)]);
    yield* this.#changes.needs(watermarkMs, ({ id }) => windowRange(id));
  }

  onItem(item: KeyedItem): void {
    if (!refuseIfLate(this.context, item)) this.#waiting.add(item, this.partials.shareOf(item));
  }

  onWatermark(watermarkMs: number): void {
    for (let dueMs = this.#firstMs; dueMs < watermarkMs; dueMs = this.#firstMs) {
      if (!this.context.mayFire(dueMs)) return;
      // A row waits until every event of its millisecond has entered.
      if (this.#waiting.firstMs === dueMs) this.#enterNext();
      else this.#emitNext();
    }
  }

  nextEmitMs(): number {
    return this.#firstMs + 1;
  }

  get #firstMs(): number {
    return Math.min(this.#waiting.firstMs, this.#changes.nextMs - 1);
  }

  #enterNext(): void {
    const queued = this.#waiting.first;
    const { keyId, timeMs, held: share } = queued;
    const window = new KeyWindow(this.context.state, this.partials, keyId);
    if (!this.#trim(window, timeMs)) return;
    this.#waiting.takeFirst();
    try {
      window.add(share, queued);
    } catch (error) {
      return this.context.refuse(queued, { accumulators: share[0] }, error);
    }
    this.#changes.add(timeMs, keyId);
  }

  #emitNext(): void {
    const { id: keyId, timeMs } = this.#changes.takeFirst();
    const window = new KeyWindow(this.context.state, this.partials, keyId);
    if (!this.#trim(window, timeMs)) return this.#changes.add(timeMs, keyId);
    const { oldest } = window;
    if (oldest === undefined) return;
    this.#changes.add(oldest[1] + this.sizeMs, keyId);

    const windowStartMs = timeMs - this.sizeMs;
    const row: Record<string, unknown> = {};
    row.key = keyOf(keyId);
    row.windowStart = new Date(windowStartMs);
    row.windowEnd = new Date(timeMs);
    try {
      this.context.enterCallback();
      window.fill(row);
    } catch (error) {
      return this.context.refuse({ keyId, timeMs }, row, error);
    }
    const identity = { key: keyOf(keyId), windowStartMs, windowEndMs: timeMs, branch: "" };
    this.context.emit({ keyId, timeMs, identity }, row);
  }

  /** Removes one event that has left by then, which is a firing's worth. False if more have. */
  #trim(window: KeyWindow, endMs: number): boolean {
    const hasLeft = (): boolean => (window.oldest?.[1] ?? Infinity) <= endMs - this.sizeMs;
    if (hasLeft()) window.removeOldest();
    return !hasLeft();
  }
}
