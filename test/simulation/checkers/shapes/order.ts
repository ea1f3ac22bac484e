import type { Count } from "../../coverage.js";
import type { Scenario } from "../../scenario.js";
import { LAG_WITHIN_MS } from "../../workload.js";
import { isBefore } from "../event-order.js";
import { type Fates, miscounted, type Taken } from "../fates.js";
import type { Row } from "../sink-checker.js";
import { violated } from "../violation.js";
import { type Fired, NO_FATE, type Reach, type ShapeChecker } from "./shape-checker.js";

/**
 * Every event that is on time leaves once, in order. So SQL's `LAG` over them all is the last event
 * of the key that has left.
 */
export class OrderChecker implements ShapeChecker {
  readonly #left: Taken[] = [];

  constructor(
    private readonly fates: Fates,
    private readonly scenario: Scenario,
    private readonly count: Count,
  ) {}

  row(row: Row): Fired {
    const { shape, isShuffled, shufflePartitions } = this.scenario;
    const event = this.fates.counted(String(row.ids));
    const { id, key, timeMs } = event.reading;
    this.fates.settle(id, "put in order");

    const ofKey = this.#left.findLast(({ reading }) => reading.key === key);
    const last = isShuffled && shufflePartitions === 1 ? this.#left.at(-1) : ofKey;
    if (last && !isBefore(last, event)) {
      violated("6 Batching is invisible", `${id} left after ${last.reading.id}, which is later`);
    }
    if (last?.partition === event.partition && last.sequence > event.sequence) {
      this.count(
        last.reading.timeMs === timeMs ? "finer digits broke a tie" : "event put in order",
      );
    }
    this.#left.push(event);

    if (shape === "lag") {
      const previous = ofKey && isWithinReach(ofKey, event) ? ofKey.reading.id : "none";
      if (row.previous !== previous) miscounted(`${id} follows ${previous}, not ${row.previous}`);
      if (ofKey)
        this.count(previous === "none" ? "previous event too old" : "previous event found");
    }
    return { event, dueMs: timeMs + 1, what: `the row of ${id}` };
  }

  missing({ reading: { id, timeMs }, hub }: Taken, reach: Reach): string | undefined {
    return timeMs < reach([hub]) && !this.fates.of(id) ? NO_FATE : undefined;
  }
}

function isWithinReach({ reading: earlier }: Taken, { reading: later }: Taken): boolean {
  const apartNs =
    (later.timeMs - earlier.timeMs) * 1e6 + (later.finerNs ?? 0) - (earlier.finerNs ?? 0);
  return apartNs <= LAG_WITHIN_MS * 1e6;
}
