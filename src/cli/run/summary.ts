import type { BatchReport } from "../../engine/context.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { counted, secondsSince } from "../terminal.js";
import { DeadLetterReport } from "./dead-letter-report.js";
import type { EventTimes } from "./event-times.js";
import { isOnlyChecked } from "./sinks.js";

/** What a run has done so far, and how to say it. */
export class Summary {
  readonly deadLetters = new DeadLetterReport();
  readonly #plan: Plan;
  readonly #startedAtMs = performance.now();
  readonly #rowsBySink = new Map<string, number>();
  #events = 0;
  #records = 0;
  #late = 0;

  constructor(plan: Plan) {
    this.#plan = plan;
  }

  addBatch({ stage, events, records, late, rowsBySink }: BatchReport): void {
    if (this.#plan.stages.some(({ name, kind }) => name === stage && kind === "source")) {
      this.#events += events;
      this.#records += records;
    }
    this.#late += late;
    for (const [sink, rows] of rowsBySink) this.addRows(sink, rows);
  }

  addRows(sink: string, rows: number): void {
    this.#rowsBySink.set(sink, (this.#rowsBySink.get(sink) ?? 0) + rows);
  }

  setRows(sink: string, rows: number): void {
    this.#rowsBySink.set(sink, rows);
  }

  /** One bad record does not condemn an event that holds many. */
  get isEveryEventDead(): boolean {
    const { events, count, atSources } = this.deadLetters;
    return events > 0 && events === this.#events && count - atSources >= this.#records;
  }

  get totals(): string {
    const late = this.#late > 0 ? `, ${counted(this.#late, "late event")}` : "";
    return (
      `${this.#plan.name}: ${counted(this.#events, "event")}${late}, ` +
      `${counted(this.deadLetters.count, "dead letter")}, ${secondsSince(this.#startedAtMs)}`
    );
  }

  lines(times: ReadonlyMap<string, EventTimes>): string[] {
    const sinks = nodesOfKind(this.#plan.nodes, "sink");
    const rows = sinks.map(({ name, sink }) => {
      const note = isOnlyChecked(sink) ? ", checked but not written" : "";
      return `  ${name}: ${counted(this.#rowsBySink.get(name) ?? 0, "row")}${note}`;
    });
    const hints = [
      ...(this.#late > 0 ? this.#delayHints(times) : []),
      ...(this.deadLetters.hasEarlyEvents
        ? ["If the input is meant to lie in the future, give --now a time after its last event."]
        : []),
      ...(sinks.every(({ sink }) => isOnlyChecked(sink))
        ? ["To see the rows, add .to(consoleSink()) to the pipeline."]
        : []),
    ];
    return [...this.deadLetters.lines(), this.totals, ...rows, ...hints];
  }

  #delayHints(times: ReadonlyMap<string, EventTimes>): string[] {
    const steps = nodesOfKind(this.#plan.nodes, "stateful");
    const hasLateness = steps.some(({ definition }) => definition.hasLateness);
    return nodesOfKind(this.#plan.nodes, "source").flatMap(({ source }) => {
      const { disorderMs, sufficientDelay } = times.get(source.hub) as EventTimes;
      if (disorderMs <= source.watermarkDelayMs) return [];
      return (
        `The input of "${source.hub}" is further out of order than its watermarkDelay allows. ` +
        `Sort it by time, or set watermarkDelay: "${sufficientDelay}", and none of it is late.` +
        (hasLateness ? " A step's lateness does that too, and delays no window's row." : "")
      );
    });
  }
}
