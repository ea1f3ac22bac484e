import type { Fates, Taken } from "../fates.js";
import type { Row } from "../sink-checker.js";
import { NO_FATE, type ShapeChecker } from "./shape-checker.js";

/** One row for each event. */
export class StatelessChecker implements ShapeChecker {
  constructor(private readonly fates: Fates) {}

  row({ ids, nonce }: Row): undefined {
    this.fates.counted(String(ids));
    this.fates.settle(String(ids), `row ${nonce}`);
  }

  missing({ reading }: Taken): string | undefined {
    return this.fates.of(reading.id) ? undefined : NO_FATE;
  }
}
