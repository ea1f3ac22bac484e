import type { Count } from "../coverage.js";
import type { Scenario } from "../scenario.js";
import type { Reading } from "../workload.js";
import { Fates, idsIn, miscounted, type Taken } from "./fates.js";
import { lateAtMs } from "./lateness.js";
import { AggregateChecker } from "./shapes/aggregates.js";
import { DedupeChecker } from "./shapes/dedupe.js";
import { JoinChecker } from "./shapes/join.js";
import { SessionChecker } from "./shapes/sessions.js";
import { NO_FATE, type ShapeChecker } from "./shapes/shape-checker.js";
import { StatelessChecker } from "./shapes/stateless.js";
import { TimerChecker } from "./shapes/timers.js";
import type { Row } from "./sink-checker.js";
import { timedStepsOf } from "./steps.js";
import { violated } from "./violation.js";
import { Watermarks } from "./watermarks.js";

export interface Letter {
  readonly code: string;
  readonly reason: string;
  readonly step: string;
  readonly sequenceNumber: number;
  readonly value?: unknown;
}

/** One generation's expected results, worked out from what each partition held and nothing else. */
export class ResultChecker {
  readonly watermarks: Watermarks;
  readonly #fates: Fates;
  readonly #shape: ShapeChecker;
  #hasLostChunks = false;

  constructor(
    private readonly scenario: Scenario,
    private readonly count: Count,
  ) {
    this.watermarks = new Watermarks(scenario);
    this.#fates = new Fates((reading) => lateAtMs(scenario, reading));
    this.#shape = shapeCheckerOf(this.#fates, scenario, count);
  }

  took(taken: Taken): void {
    this.#fates.taken.set(taken.reading.id, taken);
  }

  lostChunk(ids: readonly string[]): void {
    this.#hasLostChunks = true;
    for (const id of ids) this.#fates.maybeLost.add(id);
    if (ids.length > 0) this.count("shuffled records lost");
  }

  deadLetter(letter: Letter): void {
    const { code, value } = letter;
    if (code !== "LATE" && code !== "CALLBACK_THREW") miscounted(`a dead letter has code ${code}`);
    for (const event of idsIn(value).map((id) => this.#fates.event(id))) {
      if (code === "LATE") this.#refusedAsLate(event, letter);
      else this.#threw(event);
    }
  }

  row(row: Row): void {
    if (Number(row.migrations) > 1) violated("1 One history", "state was migrated twice");
    const ids = String(row.ids ?? row.left).split(",");
    if (new Set(ids).size < ids.length) miscounted(`a row counts an event twice: ${ids}`);
    const fired = this.#shape.row(row);
    if (fired === undefined) return;
    const { event, dueMs, what } = fired;
    const step = timedStepsOf(this.scenario).findLast(({ hubs }) => hubs.includes(event.hub));
    if (dueMs <= this.watermarks.atMost(event, step?.hubs ?? [])) return;
    if (this.scenario.idleTimeoutMs !== Infinity) return this.count("window closed by idleness");
    violated("6 Batching is invisible", `${what} came before every partition had passed its time`);
  }

  /** What is still to come, given that every event has been taken. */
  unfinished(partitions: readonly string[]): string | undefined {
    const fates = this.#fates;
    for (const [id, event] of fates.taken) {
      if (fates.maybeLost.has(id)) continue;
      const isRefused = event.reading.isPoison || fates.isLate(event);
      if (isRefused && !fates.of(id)) return `${id} ${NO_FATE}`;
      // A lost chunk may have held a sender's last watermark.
      const missing = this.#shape.missing(event, (hubs) =>
        this.#hasLostChunks ? -Infinity : this.watermarks.final(event, hubs, partitions),
      );
      if (missing) return `${id} ${missing}`;
    }
    return undefined;
  }

  #threw(event: Taken): void {
    const { id, isPoison } = event.reading;
    const parts = [...this.#fates.lateAtMs(event.reading).keys()];
    if (!isPoison || this.#fates.isLate(event, parts.at(-1))) {
      miscounted(`${id} is a dead letter for no reason`);
    }
    for (const part of parts) this.#fates.settle(id, "CALLBACK_THREW", { part });
    this.count("callback threw after changing its state");
  }

  #refusedAsLate(event: Taken, { reason, value }: Letter): void {
    const fates = this.#fates;
    const { id } = event.reading;
    const isRow = (value as Partial<Reading>).id === undefined;
    const parts = fates.lateAtMs(event.reading).length;
    const missed = Number(/^(\d+) of its/.exec(reason)?.[1] ?? parts);
    for (let part = 0; part < missed; part++) fates.settle(id, "LATE", { part });
    if (missed < parts) this.count("event late for only one of its windows");
    if (!isRow && fates.isLate(event, missed - 1)) return this.count("late event");
    if (isRow ? this.watermarks.hasAnyWoken : this.watermarks.mayBeOvertaken.has(id)) {
      return this.count("late event after an idle spell");
    }
    violated("6 Batching is invisible", `${id} was refused as late, and is on time`);
  }
}

function shapeCheckerOf(fates: Fates, scenario: Scenario, count: Count): ShapeChecker {
  switch (scenario.shape) {
    case "stateless":
      return new StatelessChecker(fates);
    case "totals":
    case "windows":
    case "hopping":
    case "chained":
    case "two hubs":
      return new AggregateChecker(fates, scenario, count);
    case "sessions":
      return new SessionChecker(fates, count);
    case "dedupe":
      return new DedupeChecker(fates, count);
    case "join":
    case "windows into join":
      return new JoinChecker(fates, scenario, count);
    case "timers":
      return new TimerChecker(fates, count);
  }
}
