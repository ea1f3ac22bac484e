import type { Count } from "../../coverage.js";
import type { Scenario } from "../../scenario.js";
import { TIMER_MS } from "../../workload.js";
import { type Fates, idsIn, miscounted, type Taken } from "../fates.js";
import type { Row } from "../sink-checker.js";
import { violated } from "../violation.js";
import { type Fired, NO_FATE, type Reach, type ShapeChecker } from "./shape-checker.js";

/** Each event sets a timer, whose row shows the state of its key. */
export class TimerChecker implements ShapeChecker {
  readonly #states = new Map<string, string>();

  constructor(
    private readonly fates: Fates,
    private readonly scenario: Scenario,
    private readonly count: Count,
  ) {}

  row(row: Row): Fired | undefined {
    const stateIds = idsIn(row);
    for (const id of stateIds) this.fates.counted(id);
    const event = this.fates.counted(String(row.fired));
    const { id, key, timeMs, usesClock } = event.reading;
    if (!stateIds.includes(id) || !`${stateIds},`.startsWith(this.#states.get(key) ?? "")) {
      miscounted(`the state of ${key} has lost an event: ${stateIds}`);
    }
    // After a shuffle, another partition may hold the watermark back.
    const later =
      usesClock || this.scenario.isShuffled ? [] : stateIds.slice(stateIds.indexOf(id) + 1);
    const early = later.find((other) => this.fates.event(other).watermarkMs >= timeMs + TIMER_MS);
    if (early) violated("6 Batching is invisible", `${early} overtook the timer of ${id}`);
    this.#states.set(key, `${stateIds},`);
    this.fates.settle(id, "fired");
    this.count("timer fired");
    return usesClock ? undefined : { event, dueMs: timeMs + TIMER_MS, what: `the timer of ${id}` };
  }

  missing({ reading: { id, timeMs, usesClock }, hub }: Taken, reach: Reach): string | undefined {
    const isDue = usesClock || timeMs + TIMER_MS <= reach([hub]);
    return isDue && !this.fates.of(id) ? NO_FATE : undefined;
  }
}
