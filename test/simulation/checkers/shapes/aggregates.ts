import type { Count } from "../../coverage.js";
import type { Scenario } from "../../scenario.js";
import { type Fates, idsIn, miscounted, type Taken } from "../fates.js";
import { rowLateAtMs } from "../lateness.js";
import type { Row } from "../sink-checker.js";
import { violated } from "../violation.js";
import { type Fired, NO_FATE, type Reach, type ShapeChecker } from "./shape-checker.js";

/** Running totals, and windows whose edges are fixed: an event's time and key name its rows. */
export class AggregateChecker implements ShapeChecker {
  /** The events of each row so far. */
  readonly #rows = new Map<string, string>();

  constructor(
    private readonly fates: Fates,
    private readonly scenario: Scenario,
    private readonly count: Count,
  ) {}

  row(row: Row): Fired | undefined {
    const { fates } = this;
    const isFinal = this.scenario.emit === "append";
    const ids = idsIn(row);
    const name = `row ${row.key}@${row.endMs}`;
    const before = this.#rows.get(name);
    for (const id of ids) {
      const part = this.#rowsOf(fates.event(id)).findIndex((own) => own.name === name);
      if (part === -1) miscounted(`${id} is in ${name}`);
      fates.counted(id, part);
      fates.settle(id, name, { part, mayRepeat: true });
    }
    if (before !== undefined && isFinal) {
      violated("5 Sinks never go back", `the closed window's ${name} was made again`);
    }
    if (row.count !== ids.length) miscounted(`${name} has count ${row.count} for ${ids}`);
    if (!`${ids},`.startsWith(before ?? "")) miscounted(`${name} went from ${before} to ${ids}`);
    this.#rows.set(name, `${ids},`);
    if (!isFinal) return undefined;
    this.count("window closed");
    return { event: fates.event(ids[0] as string), dueMs: Number(row.endMs), what: name };
  }

  missing(event: Taken, reach: Reach): string | undefined {
    const isFinal = this.scenario.emit === "append";
    const isMissing = this.#rowsOf(event).some(
      ({ name, endMs }, part) =>
        this.fates.of(event.reading.id, part) === undefined &&
        (!isFinal || endMs <= reach([event.hub]) || this.#rows.has(name)),
    );
    return isMissing ? NO_FATE : undefined;
  }

  /** One for each of the event's parts. */
  #rowsOf({ reading }: Taken): { name: string; endMs: number }[] {
    const rowOf = (key: string, endMs: number) => ({ name: `row ${key}@${endMs}`, endMs });
    const { scenario } = this;
    if (scenario.shape === "totals") return [rowOf(reading.key, 0)];
    if (scenario.shape === "chained") return [rowOf("all", rowLateAtMs(scenario, reading))];
    return this.fates.lateAtMs(reading).map((endMs) => rowOf(reading.key, endMs));
  }
}
