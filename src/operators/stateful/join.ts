import { isIndexBucket, type StateRange } from "../../log/step-data.js";
import type { JoinType } from "../../pipeline/steps/join.js";
import { clone } from "../../values/clone.js";
import { hasNull, keyOf } from "../../values/key.js";
import type { Origin } from "../runtime/item.js";
import {
  anyLaterTime,
  behindWatermark,
  type KeyedItem,
  type NewRow,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { AFTER_NUMBERS, numberAt, sortableNumber } from "../runtime/sortable.js";
import type { Cell } from "../runtime/step-state.js";
import { type Expired, ExpiryQueue } from "./expiry-queue.js";
import {
  eventOf,
  EXPIRING,
  expiringId,
  JOIN_CELLS,
  type Pairing,
  type Side,
  SIDES,
  type StoredEvent,
  UNFINISHED,
} from "./join-cells.js";
import { readTimelineKey, timelineKey, timelineRange } from "./timeline.js";

export function join(withinMs: number, type: JoinType): StepDefinition {
  return {
    layout: "join",
    columns: [],
    canRefuseLate: true,
    // An event is known to have no match only once the bound has passed.
    holdBackMs: type === "inner" ? 0 : withinMs,
    nextDueAfter: anyLaterTime,
    cellFormat: JOIN_CELLS,
    create: (context) => new Join(context, withinMs, type),
    migrateCell(old) {
      if (isIndexBucket(old.bucket)) return old.value;
      const [isMatched, event] = old.value as StoredEvent;
      return [isMatched, old.migrate(event, old.bucket)];
    },
  };
}

class Join implements Operator {
  readonly #expiring: Record<Side, ExpiryQueue>;
  /** Spares a look at the state between any two records. */
  #mayBeUnfinished = true;

  constructor(
    private readonly context: StepContext,
    private readonly withinMs: number,
    private readonly type: JoinType,
  ) {
    const queueOf = (side: Side) => new ExpiryQueue(context.state, EXPIRING[side], withinMs);
    this.#expiring = { left: queueOf("left"), right: queueOf("right") };
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    yield { bucket: UNFINISHED[0] };
    const pairing = this.context.state.peek<Pairing>(...UNFINISHED);
    if (pairing) yield* [{ bucket: pairing.side, from: pairing.key, limit: 1 }, pairing.matches];
    for (const [port, side] of SIDES.entries()) {
      const cellOf = (entry: Expired) => ({ bucket: side, from: eventOf(entry).key, limit: 1 });
      yield* this.#expiring[side].needs(watermarkMs, cellOf);
      for (const item of inputs[port] ?? []) {
        yield* [timelineRange(side, item.keyId, item.timeMs), this.#matchesOf(item, side)];
      }
    }
  }

  onItem(item: KeyedItem, port: number): void {
    const { context } = this;
    const watermarkMs = context.watermarkFor(item);
    if (item.timeMs < watermarkMs) return context.late(item, behindWatermark(item, watermarkMs));

    const side = port === 0 ? "left" : "right";
    const event = clone(item.value);
    const matches = this.#matchesOf(item, side);
    const isMatched = !hasNull(item.keyId) && context.state.firstKey(matches) !== undefined;
    const key = this.#store(item, side, [isMatched ? 1 : 0, event]);
    if (!isMatched) return;
    this.#pair({ side, key, matches, progressMs: context.outputWatermarkMs, cause: item }, 1);
  }

  onWatermark(watermarkMs: number): void {
    // Expiry could take events that the record has yet to meet.
    if (this.#mayBeUnfinished && !this.#finishPairing()) return;
    const { left, right } = this.#expiring;
    for (;;) {
      // The sides expire by turns, so that unmatched rows leave in order of time.
      const side = left.nextMs <= right.nextMs ? "left" : "right";
      const queue = this.#expiring[side];
      if (!queue.hasExpired(watermarkMs)) return;
      const progressMs = this.type === "inner" ? this.context.outputWatermarkMs : queue.firstTimeMs;
      if (!this.context.mayFire(progressMs)) return;
      this.#evict(side, queue.takeFirst());
    }
  }

  nextEmitMs(): number {
    const outerSides = SIDES.filter((side) => this.#keepsUnmatched(side));
    return Math.min(...outerSides.map((side) => this.#expiring[side].nextMs));
  }

  #matchesOf({ keyId, timeMs }: KeyedItem, side: Side): StateRange {
    const other = side === "left" ? "right" : "left";
    return timelineRange(other, keyId, timeMs - this.withinMs, timeMs + this.withinMs);
  }

  /** Gives the key of the record's cell. */
  #store({ keyId, timeMs }: KeyedItem, side: Side, stored: StoredEvent): string {
    const from = timelineKey(keyId, timeMs);
    const twin = this.context.state.lastKey({ bucket: side, from, before: from + AFTER_NUMBERS });
    const rank = twin === undefined ? 0 : numberAt(twin, from.length) + 1;
    const key = from + sortableNumber(rank);
    this.#cell(side, key).set(stored);
    this.#expiring[side].add(timeMs, expiringId(keyId, rank));
    return key;
  }

  /** Emits a record's pairs, the first `freeRows` without asking. False if some had to be left. */
  #pair(pairing: Pairing, freeRows: number): boolean {
    const { context } = this;
    const { side, matches, cause } = pairing;
    const { keyId, timeMs } = readTimelineKey(pairing.key);
    const [, event] = this.#cell(side, pairing.key).value as StoredEvent;
    let rows = 0;
    for (const key of context.state.keysIn(matches)) {
      if (++rows > freeRows && !context.mayFire(pairing.progressMs)) {
        this.#putOff({ ...pairing, matches: { ...matches, from: key } });
        return false;
      }
      const cell = this.#cell(matches.bucket, key);
      const [wasMatched, other] = cell.value as StoredEvent;
      if (!wasMatched) cell.set([1, other]);
      const row = { keyId, timeMs: Math.max(timeMs, readTimelineKey(key).timeMs), cause };
      this.#emit(row, side, clone(event), clone(other));
    }
    return true;
  }

  #putOff(pairing: Pairing): void {
    const { origin, watermarkMs } = pairing.cause;
    const cause = { origin: withoutBody(origin), watermarkMs };
    this.context.state.cell<Pairing>(...UNFINISHED).set({ ...pairing, cause });
    this.#mayBeUnfinished = true;
  }

  #finishPairing(): boolean {
    const cell = this.context.state.cell<Pairing>(...UNFINISHED);
    if (cell.value !== undefined && !this.#pair(cell.value, 0)) return false;
    cell.set(undefined);
    this.#mayBeUnfinished = false;
    return true;
  }

  #evict(side: Side, expired: Expired): void {
    const { keyId, key } = eventOf(expired);
    const cell = this.#cell(side, key);
    const [isMatched, event] = cell.value as StoredEvent;
    cell.set(undefined);
    if (isMatched || !this.#keepsUnmatched(side)) return;
    this.#emit({ keyId, timeMs: expired.timeMs }, side, event, null);
  }

  #keepsUnmatched(side: Side): boolean {
    return this.type === "full" || this.type === side;
  }

  #emit(row: NewRow, side: Side, event: unknown, other: unknown): void {
    const [left, right] = side === "left" ? [event, other] : [other, event];
    this.context.emit(row, { key: keyOf(row.keyId), left, right });
  }

  #cell(bucket: string, key: string): Cell<StoredEvent> {
    return this.context.state.cell(bucket, key);
  }
}

function withoutBody({ source, partition, event }: Origin): Origin {
  const { sequenceNumber, enqueuedAtMs, partitionKey, properties, systemProperties } = event;
  return {
    source,
    partition,
    event: { sequenceNumber, enqueuedAtMs, partitionKey, properties, systemProperties },
  };
}
