import type { Count } from "../../coverage.js";
import { DEDUPE_WITHIN_MS } from "../../workload.js";
import { type Fates, miscounted, type Taken } from "../fates.js";
import type { Row } from "../sink-checker.js";
import { NO_FATE, type ShapeChecker } from "./shape-checker.js";

/** No two kept events are repeats, and each dropped one repeats a kept one that could precede it. */
export class DedupeChecker implements ShapeChecker {
  readonly #kept: Taken[] = [];

  constructor(
    private readonly fates: Fates,
    private readonly count: Count,
  ) {}

  row({ ids }: Row): undefined {
    const event = this.fates.counted(String(ids));
    this.fates.settle(event.reading.id, "kept");
    const first = this.#kept.find((kept) => areRepeats(kept, event));
    if (first) miscounted(`${ids} was kept, and repeats ${first.reading.id}`);
    this.#kept.push(event);
  }

  missing(event: Taken): string | undefined {
    if (this.fates.of(event.reading.id)) return undefined;
    const mayPrecede = (kept: Taken): boolean =>
      kept.partition !== event.partition || kept.sequence < event.sequence;
    if (!this.#kept.some((kept) => areRepeats(kept, event) && mayPrecede(kept))) return NO_FATE;
    this.fates.settle(event.reading.id, "dropped");
    this.count("repeat dropped");
    return undefined;
  }
}

function areRepeats({ reading: a }: Taken, { reading: b }: Taken): boolean {
  return a.key === b.key && Math.abs(a.timeMs - b.timeMs) <= DEDUPE_WITHIN_MS;
}
