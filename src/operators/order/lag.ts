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
import { type HeldEvent, isOlder } from "./held-event.js";
import { WAITING, WaitingEvents, withHeld } from "./waiting-events.js";

/** Each key's last events that count, oldest first. */
export const EARLIER = "earlier";
/** One entry for each of those keys, at or before the time of its newest event. */
const EXPIRING = "#expiring";

export type EarlierEvent = [timeMs: number, finerNs: number, event: unknown];
export type HeldForLag = [event: unknown, counts: 0 | 1];

export interface LagSettings {
  readonly withinMs: number;
  readonly back: number;
  readonly counts: (item: Item) => boolean;
}

export function lag(settings: LagSettings): StepDefinition {
  return {
    layout: "lag",
    columns: [],
    canRefuseLate: true,
    holdBackMs: 0,
    nextDueAfter: anyLaterTime,
    create: (context) => new Lag(context, settings),
    migrateCell,
  };
}

function migrateCell(old: OldCell): unknown {
  if (isIndexBucket(old.bucket)) return old.value;
  if (old.bucket === WAITING) {
    return withHeld<HeldForLag>(old.value, ([event, counts]) => [old.migrate(event), counts]);
  }
  return (old.value as EarlierEvent[]).map(([ms, ns, event]) => [ms, ns, old.migrate(event)]);
}

class Lag implements Operator {
  readonly #waiting: WaitingEvents<HeldForLag>;
  readonly #expiring: ExpiryQueue;

  constructor(
    private readonly context: StepContext,
    private readonly settings: LagSettings,
  ) {
    this.#waiting = new WaitingEvents(context);
    this.#expiring = new ExpiryQueue(context.state, EXPIRING, settings.withinMs);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    const earlierOf = (keyId: string) => ({ bucket: EARLIER, from: keyId, before: `${keyId}\0` });
    yield* this.#waiting.needsFor(inputs, watermarkMs, (keyId) => [earlierOf(keyId)]);
    yield* this.#expiring.needs(watermarkMs, ({ id }) => earlierOf(id));
  }

  onItem(item: KeyedItem): void {
    this.#waiting.admit(item, () => [clone(item.value), this.settings.counts(item) ? 1 : 0]);
  }

  onWatermark(watermarkMs: number): void {
    const { context } = this;
    while (this.#waiting.firstMs < watermarkMs) {
      if (!context.mayFire(this.#waiting.firstMs)) return;
      this.#emit(this.#waiting.takeFirst());
    }
    while (this.#expiring.hasExpired(watermarkMs) && context.mayFire(watermarkMs)) {
      const { id, timeMs } = this.#expiring.takeFirst();
      const cell = context.state.cell<EarlierEvent[]>(EARLIER, id);
      const newestMs = cell.value?.at(-1)?.[0] ?? timeMs;
      // Moving the entry only now is cheaper than moving it for every event.
      if (newestMs > timeMs) this.#expiring.add(newestMs, id);
      else cell.set(undefined);
    }
  }

  onBatchEnd(): void {
    this.#waiting.store();
  }

  nextEmitMs(): number {
    return this.#waiting.firstMs + 1;
  }

  #emit(queued: HeldEvent<HeldForLag>): void {
    const { back, withinMs } = this.settings;
    const { keyId, timeMs, finerNs } = queued;
    const [event, counts] = queued.held;
    const cell = this.context.state.cell<EarlierEvent[]>(EARLIER, keyId);
    const earlier = cell.value ?? [];
    const found = earlier.at(-back);
    const previous = found && !isOlder(found[0], found[1], queued, withinMs) ? found[2] : null;
    // Later steps may change the row, so it shares nothing with what stays.
    const row = { key: keyOf(keyId), event, previous: counts ? previous : clone(previous) };
    if (counts) {
      if (earlier.length === 0) this.#expiring.add(timeMs, keyId);
      earlier.push([timeMs, finerNs, clone(event)]);
      const isSpent = ([ms, ns]: EarlierEvent) => isOlder(ms, ns, queued, withinMs);
      while (earlier.length > back || isSpent(earlier[0] as EarlierEvent)) earlier.shift();
      cell.set(earlier);
    }
    this.context.emit(queued, row);
  }
}
