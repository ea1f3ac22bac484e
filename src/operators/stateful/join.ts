import { isIndexBucket, type StateRange } from "../../log/step-data.js";
import type { JoinType } from "../../pipeline/steps/join.js";
import { clone } from "../../values/clone.js";
import { hasNull, keyOf } from "../../values/key.js";
import { withoutBody } from "../runtime/item.js";
import {
  anyLaterTime,
  type KeyedItem,
  type NewRow,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { AFTER_NUMBERS, numberAt, sortableNumber } from "../runtime/sortable.js";
import type { Cell } from "../runtime/step-state.js";
import { notPromise } from "../stateless/transform.js";
import { admit } from "./admit.js";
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
  storedEvent,
  UNFINISHED,
} from "./join-cells.js";
import { readTimelineKey, timelineKey, timelineRange } from "./timeline.js";
import { Cutoff } from "./cutoff.js";

export interface JoinRule {
  /** The least and the most that a pair's right time may exceed its left time by. */
  readonly betweenMs: readonly [fromMs: number, toMs: number];
  readonly type: JoinType;
  readonly latenessMs?: number;
  readonly where?: ((left: unknown, right: unknown) => unknown) | undefined;
}

export function join(rule: JoinRule): StepDefinition {
  // An event is known to have no match only once its last chance has passed.
  const waitsMs = outerSidesOf(rule).map((side) => reachOf(rule, side)[1]);
  return {
    layout: "join",
    columns: [],
    canRefuseLate: true,
    hasLateness: (rule.latenessMs ?? 0) > 0,
    holdBackMs: Math.max(0, ...waitsMs) + (rule.latenessMs ?? 0),
    nextDueAfter: anyLaterTime,
    cellFormat: JOIN_CELLS,
    create: (context) => new Join(context, rule),
    migrateCell(old) {
      if (isIndexBucket(old.bucket)) return old.value;
      const [isMatched, event, finerNs] = old.value as StoredEvent;
      return storedEvent(isMatched === 1, old.migrate(event, old.bucket), finerNs);
    },
  };
}

/** The sides whose unmatched events give rows. */
function outerSidesOf({ type }: JoinRule): Side[] {
  return SIDES.filter((side) => type === "full" || type === side);
}

/** How long after an event of this side its matches may be, at least and at most. */
function reachOf({ betweenMs }: JoinRule, side: Side): JoinRule["betweenMs"] {
  return side === "left" ? betweenMs : [-betweenMs[1], -betweenMs[0]];
}

class Join implements Operator {
  readonly #expiring: Record<Side, ExpiryQueue>;
  readonly #outerSides: readonly Side[];
  readonly #cutoff: Cutoff;
  /** Spares a look at the state between any two records. */
  #mayBeUnfinished = true;

  constructor(
    private readonly context: StepContext,
    private readonly rule: JoinRule,
  ) {
    const { latenessMs = 0 } = rule;
    const queueOf = (side: Side) =>
      new ExpiryQueue(context.state, EXPIRING[side], reachOf(rule, side)[1] + latenessMs);
    this.#expiring = { left: queueOf("left"), right: queueOf("right") };
    this.#outerSides = outerSidesOf(rule);
    this.#cutoff = new Cutoff(context.state, latenessMs);
  }

  *needs(inputs: readonly (readonly KeyedItem[])[], watermarkMs: number): Iterable<StateRange> {
    yield* [...this.#cutoff.needs(), { bucket: UNFINISHED[0] }];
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
    if (!admit(item, this.#cutoff, context)) return;
    const side = port === 0 ? "left" : "right";
    const event = clone(item.value);
    const matches = this.#matchesOf(item, side);
    const hasNeighbours = !hasNull(item.keyId) && context.state.firstKey(matches) !== undefined;
    const verdicts = hasNeighbours ? this.#judge(event, side, matches) : undefined;
    const isMatched = hasNeighbours && (verdicts?.includes("1") ?? true);
    const key = this.#store(item, side, storedEvent(isMatched, event, item.finerNs));
    if (!isMatched) return;
    // Later steps judge a pair by its cause's watermark too, so that is held back like our own.
    const cause = { origin: item.origin, watermarkMs: item.watermarkMs - this.#cutoff.latenessMs };
    const pairing: Pairing = { side, key, matches, progressMs: context.outputWatermarkMs, cause };
    this.#pair(verdicts === undefined ? pairing : { ...pairing, verdicts }, 1);
  }

  onWatermark(watermarkMs: number): void {
    // Expiry could take events that the record has yet to meet.
    if (this.#mayBeUnfinished && !this.#finishPairing()) return;
    const { left, right } = this.#expiring;
    for (;;) {
      // The sides expire by turns, so that the order is the same in one leap as in many steps.
      const side = left.nextMs <= right.nextMs ? "left" : "right";
      const queue = this.#expiring[side];
      if (!queue.hasExpired(watermarkMs) || !this.context.mayFire(this.#progressMs())) return;
      this.#evict(side, queue.takeFirst());
    }
  }

  onBatchEnd(): void {
    this.#cutoff.save();
  }

  nextEmitMs(): number {
    return Math.min(...this.#outerSides.map((side) => this.#expiring[side].nextMs));
  }

  /** No row that is still to come has an earlier time. */
  #progressMs(): number {
    let progressMs = this.context.outputWatermarkMs;
    for (const side of this.#outerSides) {
      progressMs = Math.min(progressMs, this.#expiring[side].firstTimeMs);
    }
    return progressMs;
  }

  #matchesOf({ keyId, timeMs }: KeyedItem, side: Side): StateRange {
    const [fromMs, toMs] = reachOf(this.rule, side);
    return timelineRange(side === "left" ? "right" : "left", keyId, timeMs + fromMs, timeMs + toMs);
  }

  /**
   * Asks `where` about all of a record's pairs before anything is stored or emitted. So a throw
   * leaves no trace, and a pairing that goes on in a later batch runs no user code.
   */
  #judge(event: unknown, side: Side, matches: StateRange): string | undefined {
    const { where } = this.rule;
    if (where === undefined) return undefined;
    const { state } = this.context;
    const own = clone(event);
    let verdicts = "";
    for (const key of state.keysIn(matches)) {
      const other = clone((state.peek(matches.bucket, key) as StoredEvent)[1]);
      verdicts += notPromise(side === "left" ? where(own, other) : where(other, own)) ? "1" : "0";
    }
    return verdicts;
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
    const { side, matches, verdicts, cause } = pairing;
    const { keyId, timeMs } = readTimelineKey(pairing.key);
    const [, event, finerNs = 0] = this.#cell(side, pairing.key).value as StoredEvent;
    let rows = 0;
    let index = -1;
    for (const key of context.state.keysIn(matches)) {
      if (verdicts?.[++index] === "0") continue;
      if (++rows > freeRows && !context.mayFire(pairing.progressMs)) {
        const rest = { ...pairing, matches: { ...matches, from: key } };
        this.#putOff(verdicts === undefined ? rest : { ...rest, verdicts: verdicts.slice(index) });
        return false;
      }
      const cell = this.#cell(matches.bucket, key);
      const [wasMatched, other, otherNs = 0] = cell.value as StoredEvent;
      if (!wasMatched) cell.set(storedEvent(true, other, otherNs));
      const otherMs = readTimelineKey(key).timeMs;
      const row =
        (otherMs - timeMs || otherNs - finerNs) > 0
          ? { keyId, timeMs: otherMs, finerNs: otherNs, cause }
          : { keyId, timeMs, finerNs, cause };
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
    const [isMatched, event, finerNs] = cell.value as StoredEvent;
    cell.set(undefined);
    if (isMatched || !this.#outerSides.includes(side)) return;
    this.#emit({ keyId, timeMs: expired.timeMs, finerNs }, side, event, null);
  }

  #emit(row: NewRow, side: Side, event: unknown, other: unknown): void {
    const [left, right] = side === "left" ? [event, other] : [other, event];
    this.context.emit(row, { key: keyOf(row.keyId), left, right });
  }

  #cell(bucket: string, key: string): Cell<StoredEvent> {
    return this.context.state.cell(bucket, key);
  }
}
