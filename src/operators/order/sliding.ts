import { isIndexBucket, type StateRange } from "../../log/step-data.js";
import { type Duration, durationMs, formatDuration } from "../../options/duration.js";
import { shortLived } from "../../speed/short-lived.js";
import { keyOf } from "../../values/key.js";
import {
  anyLaterTime,
  type KeyedItem,
  type OldCell,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import type { Columns } from "../stateful/reducer.js";
import type { SlidingWindows } from "../windows/window.js";
import { isWindowBucket, KeyWindow, migrateWindowCell, windowRanges } from "./key-window.js";
import { type PageFormat, PagedQueue, type Placed } from "./paged-queue.js";
import { Partials, type Share } from "./partials.js";
import { WaitingEvents, withHeld } from "./waiting-events.js";

const CHANGES = "#changes";

/** A moment at which events enter or leave a key's window. */
class Change implements Placed {
  constructor(
    readonly timeMs: number,
    readonly keyId: string,
  ) {}

  get place(): string {
    return this.keyId;
  }
}

const CHANGE_PAGES: PageFormat<Change> = {
  pack(changes) {
    const firstMs = (changes[0] as Change).timeMs;
    const page: unknown[] = [firstMs];
    for (const { timeMs, keyId } of changes) page.push(timeMs - firstMs, keyId);
    return page;
  },
  unpack(page) {
    const changes: Change[] = [];
    for (let at = 1; at < page.length; at += 2) {
      changes.push(new Change((page[0] as number) + (page[at] as number), page[at + 1] as string));
    }
    return changes;
  },
  bytesOf: ({ keyId }) => keyId.length,
};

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
    aggregates: columns,
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    create: (context) => new SlidingAggregate(context, partials, windows.sizeMs),
    migrateCell: (old) => migrateCell(old, partials),
  };
}

function migrateCell(old: OldCell, partials: Partials): unknown {
  if (isIndexBucket(old.bucket)) return old.value;
  if (isWindowBucket(old.bucket)) return migrateWindowCell(old, partials);
  return withHeld<Share>(old.value, (share) => partials.migrate(share, old));
}

class SlidingAggregate implements Operator {
  readonly #waiting: WaitingEvents<Share>;
  readonly #changes: PagedQueue<Change>;

  constructor(
    private readonly context: StepContext,
    private readonly partials: Partials,
    private readonly sizeMs: number,
  ) {
    this.#waiting = new WaitingEvents(context);
    this.#changes = new PagedQueue(context.state, CHANGES, CHANGE_PAGES);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    yield* this.#waiting.needsFor(inputs, watermarkMs, windowRanges);
    yield* this.#changes.needs(watermarkMs, ({ keyId }) => windowRanges(keyId));
  }

  onItem(item: KeyedItem): void {
    this.#waiting.admit(item, () => this.partials.shareOf(item));
  }

  onWatermark(watermarkMs: number): void {
    for (let dueMs = this.#firstMs; dueMs < watermarkMs; dueMs = this.#firstMs) {
      if (!this.context.mayFire(dueMs)) return;
      // A row waits until every event of its millisecond has entered.
      if (this.#waiting.firstMs === dueMs) this.#enterNext();
      else this.#takeChange();
    }
  }

  onBatchEnd(): void {
    this.#waiting.store();
    this.#changes.store();
  }

  nextEmitMs(): number {
    return this.#firstMs + 1;
  }

  get #firstMs(): number {
    return Math.min(this.#waiting.firstMs, this.#changes.firstMs);
  }

  #enterNext(): void {
    const queued = this.#waiting.first;
    const { keyId, timeMs, held: share } = queued;
    const window = this.#windowEndingAt(timeMs, keyId);
    if (window === undefined) return;
    this.#waiting.takeFirst();
    const isFirstThen = window.newestMs !== timeMs;
    try {
      window.add(share, queued);
    } catch (error) {
      return this.context.refuse(queued, this.partials.describe(share), error);
    }
    if (!isFirstThen) return;
    this.#changes.add(new Change(timeMs, keyId));
    this.#changes.add(new Change(timeMs + this.sizeMs, keyId));
  }

  #takeChange(): void {
    const changes = this.#changes;
    const { timeMs, keyId } = changes.first;
    const window = this.#windowEndingAt(timeMs, keyId);
    if (window === undefined) return;
    // Events may enter just as others leave, which makes one row.
    do changes.takeFirst();
    while (changes.firstMs === timeMs && changes.first.keyId === keyId);
    if (window.newestMs !== undefined) this.#emit(keyId, timeMs, window);
  }

  /** Undefined while it still has events that must leave first. */
  #windowEndingAt(timeMs: number, keyId: string): KeyWindow | undefined {
    const window = new KeyWindow(this.context.state, this.partials, keyId);
    return window.trim({ timeMs, finerNs: 0 }, this.sizeMs - 1) ? window : undefined;
  }

  #emit(keyId: string, timeMs: number, window: KeyWindow): void {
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
    this.context.emit({ keyId, timeMs, identity: shortLived(identity) }, row);
  }
}
