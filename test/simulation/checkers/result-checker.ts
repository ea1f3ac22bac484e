import type { Count } from "../coverage.js";
import type { Scenario } from "../scenario.js";
import { JOIN_WITHIN_MS, OUTER_WINDOW_MS, type Reading, TIMER_MS, WINDOW_MS } from "../workload.js";
import type { Row } from "./sink-checker.js";
import { violated } from "./violation.js";
import { type Taken, Watermarks } from "./watermarks.js";

export interface Letter {
  readonly code: string;
  readonly sequenceNumber: number;
  readonly value?: unknown;
}

const endOf = (timeMs: number, sizeMs: number): number =>
  (Math.floor(timeMs / sizeMs) + 1) * sizeMs;

function miscounted(message: string): never {
  violated("2 Every event once", message);
}

/** The events in a record: itself, or those that an earlier step counted. */
export function idsIn(value: unknown): string[] {
  const { id, ids } = value as { id?: string; ids?: string };
  return (id ?? ids ?? "").split(",");
}

/**
 * One generation's expected results, worked out from what each partition held and nothing else.
 * It gives every event one fate: a row, or a dead letter.
 */
export class ResultChecker {
  readonly watermarks: Watermarks;
  readonly #taken = new Map<string, Taken>();
  readonly #fates = new Map<string, string>();
  /** The events of each row so far. */
  readonly #rows = new Map<string, string>();
  /** Their chunks expired, and the user agreed to go without them. */
  readonly #maybeLost = new Set<string>();
  #hasLostChunks = false;

  constructor(
    private readonly scenario: Scenario,
    private readonly count: Count,
  ) {
    this.watermarks = new Watermarks(scenario);
  }

  took(taken: Taken): void {
    this.#taken.set(taken.reading.id, taken);
  }

  lostChunk(ids: readonly string[]): void {
    this.#hasLostChunks = true;
    for (const id of ids) this.#maybeLost.add(id);
    if (ids.length > 0) this.count("shuffled records lost");
  }

  deadLetter({ code, value }: Letter): void {
    const isRow = (value as Partial<Reading> | undefined)?.id === undefined;
    if (code !== "LATE" && code !== "CALLBACK_THREW") miscounted(`a dead letter has code ${code}`);
    for (const id of idsIn(value)) {
      const event = this.#event(id);
      this.#settle(id, code);
      if (code === "CALLBACK_THREW") {
        if (!event.reading.isPoison) miscounted(`${id} is a dead letter for no reason`);
        this.count("callback threw after changing its state");
      } else if (!isRow && this.#isLate(event)) {
        this.count("late event");
      } else if (isRow ? this.watermarks.hasAnyWoken : event.mayBeOvertaken) {
        this.count("late event after an idle spell");
      } else {
        violated("6 Batching is invisible", `${id} was refused as late, and is on time`);
      }
    }
  }

  row(row: Row): void {
    const { shape, emit } = this.scenario;
    if (Number(row.migrations) > 1) violated("1 One history", "state was migrated twice");
    if (shape === "join") return this.#joined(String(row.left), String(row.right));
    const ids = idsIn(row);
    const events = ids.map((id) => this.#counted(id));
    if (new Set(ids).size < ids.length) miscounted(`a row counts an event twice: ${ids}`);
    if (shape === "stateless") return this.#settle(String(row.ids), `row ${row.nonce}`);
    if (shape === "timers") return this.#fired(String(row.fired), ids);

    const name = `row ${row.key}@${row.endMs}`;
    const before = this.#rows.get(name);
    if (before !== undefined && emit === "append") {
      violated("5 Sinks never go back", `the closed window's ${name} was made again`);
    }
    if (row.count !== ids.length) miscounted(`${name} has count ${row.count} for ${ids}`);
    if (!`${ids},`.startsWith(before ?? "")) miscounted(`${name} went from ${before} to ${ids}`);
    this.#rows.set(name, `${ids},`);
    for (const event of events) {
      if (this.#rowOf(event) !== name) miscounted(`${event.reading.id} is in ${name}`);
      this.#settle(event.reading.id, name, emit !== "append");
    }
    if (emit !== "append") return;
    this.count("window closed");
    if (this.#checkDue(events[0] as Taken, name)) this.count("window closed by idleness");
  }

  /** What is still to come, given that every event has been taken. */
  unfinished(partitions: readonly string[]): string | undefined {
    for (const [id, event] of this.#taken) {
      if (this.#maybeLost.has(id)) continue;
      const { isPoison } = event.reading;
      const unmatched = this.#missingPartner(event);
      if (unmatched) return `${id} has not been joined with ${unmatched}`;
      if (this.#fates.has(id)) continue;
      const dueMs = isPoison || this.#isLate(event) ? -Infinity : this.#dueMs(event);
      // A lost chunk may have held a sender's last watermark.
      const reachedMs = this.#hasLostChunks ? -Infinity : this.watermarks.final(event, partitions);
      if (dueMs <= reachedMs || this.#rows.has(this.#rowOf(event))) {
        return `${id} is in no result and no dead letter`;
      }
    }
    return undefined;
  }

  #joined(left: string, right: string): void {
    const [a, b] = [left, right].filter((id) => id !== "").map((id) => this.#counted(id));
    if (a === undefined) miscounted("a joined row has no event");
    if (b === undefined) {
      this.#checkDue(a, `the unmatched ${a.reading.id}`);
      return this.#settle(a.reading.id, "unmatched");
    }
    const name = `${left}+${right}`;
    if (this.#rows.has(name) || !arePartners(a, b)) miscounted(`${name} is one pair too many`);
    this.#rows.set(name, "");
    for (const id of [left, right]) this.#settle(id, "matched", true);
    this.count("events joined");
  }

  #missingPartner(event: Taken): string | undefined {
    const isIn = (id: string) => this.#fates.get(id) !== "LATE" && !this.#maybeLost.has(id);
    if (this.scenario.shape !== "join" || !isIn(event.reading.id)) return undefined;
    return [...this.#taken].find(
      ([id, other]) =>
        isIn(id) && arePartners(event, other) && !this.#rows.has(`${event.reading.id}+${id}`),
    )?.[0];
  }

  #fired(id: string, stateIds: string[]): void {
    const event = this.#counted(id);
    const name = `state of ${event.reading.key}`;
    if (!stateIds.includes(id) || !`${stateIds},`.startsWith(this.#rows.get(name) ?? "")) {
      miscounted(`the ${name} has lost an event: ${stateIds}`);
    }
    this.#rows.set(name, `${stateIds},`);
    this.#settle(id, "fired");
    this.#checkDue(event, `the timer of ${id}`);
    this.count("timer fired");
  }

  /** Gives true if only idleness can have brought the watermark this far. */
  #checkDue(event: Taken, what: string): boolean {
    const isEarly = this.#dueMs(event) > this.watermarks.atMost(event);
    if (!isEarly || this.scenario.idleTimeoutMs !== Infinity) return isEarly;
    violated("6 Batching is invisible", `${what} came before every partition had passed its time`);
  }

  /** The watermark at which the event shows in a result. */
  #dueMs({ reading: { timeMs, usesClock } }: Taken): number {
    const { shape, emit } = this.scenario;
    if (shape === "join") return timeMs + JOIN_WITHIN_MS + 1;
    if (shape === "timers" && !usesClock) return timeMs + TIMER_MS;
    if (shape === "chained") return endOf(timeMs, OUTER_WINDOW_MS);
    return shape === "windows" && emit === "append" ? endOf(timeMs, WINDOW_MS) : -Infinity;
  }

  #rowOf({ reading: { key, timeMs } }: Taken): string {
    const { shape } = this.scenario;
    if (shape === "chained") return `row all@${endOf(timeMs, OUTER_WINDOW_MS)}`;
    return `row ${key}@${shape === "windows" ? endOf(timeMs, WINDOW_MS) : 0}`;
  }

  #isLate({ reading: { timeMs }, watermarkMs }: Taken): boolean {
    const { shape } = this.scenario;
    if (shape === "join") return timeMs < watermarkMs;
    return (shape === "windows" || shape === "chained") && endOf(timeMs, WINDOW_MS) <= watermarkMs;
  }

  #event(id: string): Taken {
    const event = this.#taken.get(id);
    if (event) return event;
    violated("3 Only committed outputs leave", `${id} is in no batch of this generation`);
  }

  #counted(id: string): Taken {
    const event = this.#event(id);
    if (event.reading.isPoison) violated("7 A dead letter leaves no trace", `${id} is in a result`);
    if (this.#isLate(event)) violated("6 Batching is invisible", `${id} is late, and was counted`);
    return event;
  }

  #settle(id: string, fate: string, mayRepeat = false): void {
    const before = this.#fates.get(id);
    if (before !== undefined && !(mayRepeat && before === fate)) {
      miscounted(`${id} has two fates: ${before}, and ${fate}`);
    }
    this.#fates.set(id, fate);
  }
}

function arePartners({ reading: left }: Taken, { reading: right }: Taken): boolean {
  const isNear = Math.abs(left.timeMs - right.timeMs) <= JOIN_WITHIN_MS;
  return isNear && left.key === right.key && left.id[0] === "l" && right.id[0] === "r";
}
