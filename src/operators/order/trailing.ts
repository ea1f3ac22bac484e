import { isIndexBucket, type StateRange } from "../../log/step-data.js";
import { clone } from "../../values/clone.js";
import { keyOf } from "../../values/key.js";
import type { Item } from "../runtime/item.js";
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
import { eventPages, type HeldEvent, type Instant } from "./held-event.js";
import { isWindowBucket, KeyWindow, migrateWindowCell, windowRanges } from "./key-window.js";
import { PagedQueue } from "./paged-queue.js";
import { Partials, type Share } from "./partials.js";
import { WAITING, WaitingEvents, withHeld } from "./waiting-events.js";

/** Events that are in their windows, and whose rows wait for others of the very same time. */
const TIED = "tied";
/** One entry for each key that has a window, at or before the time of its newest event. */
const EXPIRING = "#expiring";

/** An event that does not count has no share. */
type Held = [event: unknown, share: Share | null];

export interface TrailingSettings {
  readonly withinMs: number;
  readonly counts: (item: Item) => boolean;
}

export function trailing(columns: Columns, settings: TrailingSettings): StepDefinition {
  const partials = new Partials(columns);
  return {
    layout: "trailing",
    columns: partials.storedColumns,
    aggregates: columns,
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    create: (context) => new Trailing(context, partials, settings),
    migrateCell: (old) => migrateCell(old, partials),
  };
}

function migrateCell(old: OldCell, partials: Partials): unknown {
  if (isIndexBucket(old.bucket)) return old.value;
  if (isWindowBucket(old.bucket)) return migrateWindowCell(old, partials);
  return withHeld<Held>(old.value, ([event, share]) => [
    old.migrate(event, "event"),
    share && old.bucket === WAITING ? partials.migrate(share, old) : null,
  ]);
}

class Trailing implements Operator {
  readonly #waiting: WaitingEvents<Held>;
  readonly #tied: PagedQueue<HeldEvent<Held>>;
  readonly #expiring: ExpiryQueue;

  constructor(
    private readonly context: StepContext,
    private readonly partials: Partials,
    private readonly settings: TrailingSettings,
  ) {
    this.#waiting = new WaitingEvents(context);
    this.#tied = new PagedQueue(context.state, TIED, eventPages());
    this.#expiring = new ExpiryQueue(context.state, EXPIRING, settings.withinMs);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    yield* this.#waiting.needsFor(inputs, watermarkMs, windowRanges);
    yield* this.#tied.needs(watermarkMs, ({ keyId }) => windowRanges(keyId));
    const expired: string[] = [];
    yield* this.#expiring.needs(watermarkMs, ({ id }) => {
      expired.push(id);
      return windowRanges(id)[0] as StateRange;
    });
    yield* expired.flatMap(windowRanges);
  }

  onItem(item: KeyedItem): void {
    this.#waiting.admit(item, () => [
      clone(item.value),
      this.settings.counts(item) ? this.partials.shareOf(item) : null,
    ]);
  }

  onWatermark(watermarkMs: number): void {
    const { context } = this;
    for (let dueMs = this.#firstMs; dueMs < watermarkMs; dueMs = this.#firstMs) {
      if (!context.mayFire(dueMs)) return;
      if (this.#tied.firstMs === Infinity || this.#isNextAt(this.#tied.first)) {
        this.#enterNext();
      } else {
        const queued = this.#tied.takeFirst();
        this.#emit(queued, this.#windowOf(queued.keyId));
      }
    }
    while (this.#expiring.hasExpired(watermarkMs) && context.mayFire(watermarkMs)) this.#expire();
  }

  onBatchEnd(): void {
    this.#waiting.store();
    this.#tied.store();
  }

  nextEmitMs(): number {
    return this.#firstMs + 1;
  }

  get #firstMs(): number {
    return Math.min(this.#waiting.firstMs, this.#tied.firstMs);
  }

  #isNextAt({ timeMs, finerNs }: Instant): boolean {
    return this.#waiting.firstMs === timeMs && this.#waiting.first.finerNs === finerNs;
  }

  /** One firing: it makes room for the next event, and adds it once there is. */
  #enterNext(): void {
    const queued = this.#waiting.first;
    const window = this.#windowOf(queued.keyId);
    const isNew = window.newestMs === undefined;
    if (!window.trim(queued, this.settings.withinMs)) return;
    this.#waiting.takeFirst();
    const [event, share] = queued.held;
    try {
      if (share) window.add(share, queued);
    } catch (error) {
      return this.context.refuse(queued, event, error);
    }
    if (share && isNew) this.#expiring.add(queued.timeMs, queued.keyId);
    if (this.#tied.firstMs === Infinity && !this.#isNextAt(queued)) this.#emit(queued, window);
    else this.#tied.add(queued);
  }

  #emit(queued: HeldEvent<Held>, window: KeyWindow): void {
    const row: Record<string, unknown> = {};
    row.key = keyOf(queued.keyId);
    row.event = queued.held[0];
    try {
      this.context.enterCallback();
      window.fill(row);
    } catch (error) {
      return this.context.refuse(queued, row, error);
    }
    this.context.emit(queued, row);
  }

  /** One firing: it forgets one event of a key that has gone quiet. */
  #expire(): void {
    const { id, timeMs } = this.#expiring.takeFirst();
    const window = this.#windowOf(id);
    if ((window.newestMs ?? Infinity) <= timeMs) window.removeOldest();
    // Moving the entry only now is cheaper than moving it for every event.
    const { newestMs } = window;
    if (newestMs !== undefined) this.#expiring.add(newestMs, id);
  }

  #windowOf(keyId: string): KeyWindow {
    return new KeyWindow(this.context.state, this.partials, keyId);
  }
}
