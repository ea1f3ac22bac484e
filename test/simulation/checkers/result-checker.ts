import type { Count } from "../coverage.js";
import type { Scenario } from "../scenario.js";
import type { Reading } from "../workload.js";
import { type Fates, idsIn, miscounted, type Taken } from "./fates.js";
import { rowLateAtMs } from "./lateness.js";
import { AggregateChecker } from "./shapes/aggregates.js";
import { ChangeChecker } from "./shapes/changes.js";
import { DedupeChecker } from "./shapes/dedupe.js";
import { JoinChecker } from "./shapes/join.js";
import { OrderChecker } from "./shapes/order.js";
import { SessionChecker } from "./shapes/sessions.js";
import { NO_FATE, type ShapeChecker } from "./shapes/shape-checker.js";
import { StatelessChecker } from "./shapes/stateless.js";
import { TimerChecker } from "./shapes/timers.js";
import type { Row } from "./sink-checker.js";
import { firstStepOf, type TimedStep } from "./steps.js";
import type { SilenceChecker } from "./time/silence-checker.js";
import type { StepWatermarks } from "./time/step-watermarks.js";
import { violated } from "./violation.js";

export interface Letter {
  readonly code: string;
  readonly reason: string;
  readonly step: string;
  readonly sequenceNumber: number;
  readonly value?: unknown;
}

export function blamedWrongly(what: string): never {
  violated("11 Progress", `${what} is blamed for deaths, and has killed nothing`);
}

/** One generation's expected results, worked out from what each partition held and nothing else. */
export class ResultChecker {
  readonly #shape: ShapeChecker;

  constructor(
    private readonly scenario: Scenario,
    private readonly steps: readonly TimedStep[],
    private readonly fates: Fates,
    private readonly silence: SilenceChecker,
    private readonly count: Count,
  ) {
    this.#shape = shapeCheckerOf(fates, scenario, count);
  }

  deadLetter(letter: Letter, watermarks: StepWatermarks): void {
    const { code, value } = letter;
    if (code === "KILLS_PROCESS") return this.#blamed(letter);
    if (code !== "LATE" && code !== "CALLBACK_THREW") miscounted(`a dead letter has code ${code}`);
    for (const event of idsIn(value).map((id) => this.fates.event(id))) {
      if (code === "LATE") this.#refusedAsLate(event, letter, watermarks);
      else this.#threw(event);
    }
  }

  row(row: Row, watermarks: StepWatermarks): void {
    if (Number(row.migrations) > 1) violated("1 One history", "state was migrated twice");
    const ids = String(row.ids ?? row.left).split(",");
    if (new Set(ids).size < ids.length) miscounted(`a row counts an event twice: ${ids}`);
    const fired = this.#shape.row(row);
    if (fired === undefined) return;
    const { event, dueMs, what } = fired;
    const step = this.steps.findLast(({ hubs }) => hubs.includes(event.hub)) as TimedStep;
    if (dueMs <= watermarks.after(step)) return;
    violated("6 Batching is invisible", `${what} came before the watermark had passed its time`);
  }

  /** What is still to come, given that every event has been taken. */
  unfinished(): string | undefined {
    const { fates } = this;
    for (const [id, event] of fates.taken) {
      if (fates.maybeLost.has(id)) continue;
      const isRefused =
        event.reading.isPoison || event.reading.kills === "step" || fates.isLate(event);
      if (isRefused && !fates.of(id) && !this.#shape.mayPassOver?.(event))
        return `${id} ${NO_FATE}`;
      const missing = this.#shape.missing(event, (hubs) => this.silence.finalMs(event, hubs));
      if (missing) return `${id} ${missing}`;
    }
    return undefined;
  }

  /** The letter holds the record that crossed the shuffle, or the timer, which is named after it. */
  #blamed({ step, value }: Letter): void {
    const { id, name } = (value ?? {}) as { id?: string; name?: string };
    const reading = this.fates.taken.get(id ?? name?.replace(/!$/, "") ?? "")?.reading;
    if (reading?.kills !== (id ? "step" : "timer")) {
      blamedWrongly(`${JSON.stringify(value)} in step "${step}"`);
    }
    for (const part of this.fates.lateAtMs(reading).keys()) {
      this.fates.settle(reading.id, "KILLS_PROCESS", { part });
    }
    this.count(id ? "event set aside after the shuffle" : "timer set aside");
  }

  #threw(event: Taken): void {
    const { id, isPoison } = event.reading;
    const parts = [...this.fates.lateAtMs(event.reading).keys()];
    if (!isPoison || this.fates.isLate(event, parts.at(-1))) {
      miscounted(`${id} is a dead letter for no reason`);
    }
    for (const part of parts) this.fates.settle(id, "CALLBACK_THREW", { part });
    this.count("callback threw after changing its state");
  }

  #refusedAsLate(event: Taken, { reason, value }: Letter, watermarks: StepWatermarks): void {
    const { fates } = this;
    const { reading } = event;
    const { id } = reading;
    const isRow = (value as Partial<Reading>).id === undefined;
    if (isRow && this.scenario.isOneStage) {
      violated("6 Batching is invisible", `the row of ${id} is late for a step in its own stage`);
    }
    const parts = fates.lateAtMs(reading);
    const missed = Number(/^(\d+) of its/.exec(reason)?.[1] ?? parts.length);
    for (let part = 0; part < missed; part++) fates.settle(id, "LATE", { part });
    if (missed < parts.length) this.count("event late for only one of its windows");
    if (!isRow && fates.isLate(event, missed - 1)) return this.count("late event");

    const step = (isRow ? this.steps.at(-1) : firstStepOf(this.steps, event.hub)) as TimedStep;
    const lateMs = isRow ? rowLateAtMs(this.scenario, reading) : (parts[missed - 1] as number);
    if (watermarks.after(step) < lateMs) {
      violated("6 Batching is invisible", `${id} was refused as late, and is on time`);
    }
    this.silence.met(event, step, lateMs);
    this.count("late event after an idle spell");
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
      return new TimerChecker(fates, scenario, count);
    case "changes":
      return new ChangeChecker(fates, count);
    case "inOrder":
    case "lag":
      return new OrderChecker(fates, scenario, count);
  }
}
