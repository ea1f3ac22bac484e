import type { Count } from "../../coverage.js";
import type { Scenario } from "../../scenario.js";
import { JOIN_WITHIN_MS, WINDOW_MS } from "../../workload.js";
import { type Fates, miscounted, type Taken } from "../fates.js";
import { endOf } from "../lateness.js";
import type { Row } from "../sink-checker.js";
import { type Fired, NO_FATE, type Reach, type ShapeChecker } from "./shape-checker.js";

/** A full join. Its left side is either events, or the rows of windows over them. */
export class JoinChecker implements ShapeChecker {
  readonly #pairs = new Set<string>();
  /** The events of each window on the left. */
  readonly #windows = new Map<string, string>();

  constructor(
    private readonly fates: Fates,
    private readonly scenario: Scenario,
    private readonly count: Count,
  ) {}

  row(row: Row): Fired | undefined {
    const lefts = this.#eventsIn(String(row.left));
    const [right] = this.#eventsIn(String(row.right));
    const events = right ? [...lefts, right] : lefts;
    const [event] = events;
    if (event === undefined) miscounted("a joined row has no event");
    if (lefts.length === 0 || right === undefined) {
      for (const { reading } of events) this.fates.settle(reading.id, "unmatched");
      return {
        event,
        dueMs: this.#unmatchedAtMs(event),
        what: `the unmatched ${event.reading.id}`,
      };
    }
    for (const left of lefts) {
      const name = pairOf(left, right);
      if (this.#pairs.has(name) || !this.#arePartners(left, right)) {
        miscounted(`${name} is one pair too many`);
      }
      this.#pairs.add(name);
    }
    for (const { reading } of events) this.fates.settle(reading.id, "matched", { mayRepeat: true });
    this.count(this.#isInWindow(event) ? "window joined" : "events joined");
    return undefined;
  }

  missing(event: Taken, reach: Reach): string | undefined {
    const { fates } = this;
    const hasArrived = (one: Taken): boolean =>
      !["LATE", "CALLBACK_THREW"].includes(fates.of(one.reading.id) ?? "") &&
      !fates.maybeLost.has(one.reading.id) &&
      (!this.#isInWindow(one) || this.#timeOf(one) < reach([one.hub]));
    if (!hasArrived(event)) return undefined;
    for (const other of fates.taken.values()) {
      const isPair = this.#arePartners(event, other) && hasArrived(other);
      if (isPair && !this.#pairs.has(pairOf(event, other))) {
        return `has not been joined with ${other.reading.id}`;
      }
    }
    const isDue = this.#unmatchedAtMs(event) <= reach(this.scenario.hubs);
    return isDue && !fates.of(event.reading.id) ? NO_FATE : undefined;
  }

  #eventsIn(ids: string): Taken[] {
    const events = ids === "" ? [] : ids.split(",").map((id) => this.fates.counted(id));
    for (const event of events.filter((one) => this.#isInWindow(one))) {
      const nameOf = (one: Taken) => `window ${one.reading.key}@${this.#timeOf(one) + 1}`;
      const name = nameOf(events[0] as Taken);
      const isWhole = (this.#windows.get(name) ?? ids) === ids;
      if (nameOf(event) !== name || !isWhole) miscounted(`${name} holds ${ids}`);
      this.#windows.set(name, ids);
    }
    return events;
  }

  #isInWindow({ hub }: Taken): boolean {
    return hub === "left" && this.scenario.shape === "windows into join";
  }

  /** A window's row is dated just before its end. */
  #timeOf(event: Taken): number {
    const { timeMs } = event.reading;
    return this.#isInWindow(event) ? endOf(timeMs, WINDOW_MS) - 1 : timeMs;
  }

  #unmatchedAtMs(event: Taken): number {
    return this.#timeOf(event) + JOIN_WITHIN_MS + 1;
  }

  #arePartners(left: Taken, right: Taken): boolean {
    const isNear = Math.abs(this.#timeOf(left) - this.#timeOf(right)) <= JOIN_WITHIN_MS;
    const isAcross = left.hub === "left" && right.hub === "right";
    return isNear && isAcross && left.reading.key === right.reading.key;
  }
}

const pairOf = (left: Taken, right: Taken): string => `${left.reading.id}+${right.reading.id}`;
