import type { JoinType } from "../../pipeline/streams.js";
import { clone } from "../../values/clone.js";
import { hasNull, keyOf } from "../../values/key.js";
import {
  anyLaterTime,
  behindWatermark,
  type KeyedItem,
  type NewRow,
  type Operator,
  type StepContext,
  type StepDefinition,
} from "../runtime/operator.js";
import { Timelines } from "../runtime/timelines.js";

/** A bucket for each side, with a cell for each waiting event under its number of arrival. */
const SIDES = ["left", "right"] as const;
type Side = (typeof SIDES)[number];
type Stored = [keyId: string, timeMs: number, isMatched: boolean, event: unknown];

interface Waiting {
  timeMs: number;
  readonly arrival: number;
}

export function join(withinMs: number, type: JoinType): StepDefinition {
  return {
    layout: "join",
    columns: [],
    canRefuseLate: true,
    // An event is known to have no match only once the bound has passed.
    holdBackMs: type === "inner" ? 0 : withinMs,
    nextDueAfter: anyLaterTime,
    create: (context) => new Join(context, withinMs, type),
    migrateCell(old) {
      const [keyId, timeMs, isMatched, event] = old.value as Stored;
      return [keyId, timeMs, isMatched, old.migrate(event, old.bucket)];
    },
  };
}

class Join implements Operator {
  readonly #waiting: Record<Side, Timelines<Waiting>>;
  #arrivals = 0;

  constructor(
    private readonly context: StepContext,
    private readonly withinMs: number,
    private readonly type: JoinType,
  ) {
    const expiryOf = ({ timeMs }: Waiting): number => timeMs + withinMs + 1;
    this.#waiting = { left: new Timelines(expiryOf), right: new Timelines(expiryOf) };
    for (const side of SIDES) {
      const arrivals = context.state.keys(side).map(Number);
      for (const arrival of arrivals.sort((a, b) => a - b)) {
        const [keyId, timeMs] = context.state.peek(side, String(arrival)) as Stored;
        this.#waiting[side].insert(keyId, { timeMs, arrival });
        this.#arrivals = Math.max(this.#arrivals, arrival + 1);
      }
    }
  }

  onItem(item: KeyedItem, port: number): void {
    const { context, withinMs } = this;
    const { keyId, timeMs } = item;
    const watermarkMs = context.watermarkFor(item);
    if (timeMs < watermarkMs) return context.late(item, behindWatermark(item, watermarkMs));

    const [side, otherSide] = port === 0 ? SIDES : (["right", "left"] as const);
    const event = clone(item.value);
    const matches = hasNull(keyId)
      ? []
      : this.#waiting[otherSide].between(keyId, timeMs - withinMs, timeMs + withinMs);
    for (const match of matches) {
      const cell = context.state.cell<Stored>(otherSide, String(match.arrival));
      const [, , wasMatched, other] = cell.value as Stored;
      if (!wasMatched) cell.set([keyId, match.timeMs, true, other]);
      const row = { keyId, timeMs: Math.max(timeMs, match.timeMs), cause: item };
      this.#emit(row, side, clone(event), clone(other));
    }
    const arrival = this.#arrivals++;
    this.#waiting[side].insert(keyId, { timeMs, arrival });
    context.state
      .cell<Stored>(side, String(arrival))
      .set([keyId, timeMs, matches.length > 0, event]);
  }

  onWatermark(watermarkMs: number): void {
    const { left, right } = this.#waiting;
    // The sides expire by turns, so that unmatched rows leave in order of time.
    for (;;) {
      const dueMs = Math.min(left.nextExpiryMs(), right.nextExpiryMs());
      if (dueMs > watermarkMs || dueMs === Infinity) return;
      for (const side of SIDES) {
        const isDone = this.#waiting[side].expire(
          dueMs,
          (_, { arrival }) => this.#evict(side, arrival),
          ({ timeMs }) => this.context.mayFire(timeMs),
        );
        if (!isDone) return;
      }
    }
  }

  nextEmitMs(): number {
    const outerSides = SIDES.filter((side) => this.#keepsUnmatched(side));
    return Math.min(...outerSides.map((side) => this.#waiting[side].nextExpiryMs()));
  }

  #evict(side: Side, arrival: number): void {
    const cell = this.context.state.cell<Stored>(side, String(arrival));
    const [keyId, timeMs, isMatched, event] = cell.value as Stored;
    cell.set(undefined);
    if (!isMatched && this.#keepsUnmatched(side)) this.#emit({ keyId, timeMs }, side, event, null);
  }

  #keepsUnmatched(side: Side): boolean {
    return this.type === "full" || this.type === side;
  }

  #emit(row: NewRow, side: Side, event: unknown, other: unknown): void {
    const [left, right] = side === "left" ? [event, other] : [other, event];
    this.context.emit(row, { key: keyOf(row.keyId), left, right });
  }
}
