import type { BatchReport } from "../engine/context.js";
import { deadLetterPath } from "../engine/dead-letters/letters.js";
import type { Progress } from "../pipeline/monitor-options.js";
import type { Hub } from "../ports/hub.js";
import type { Clock } from "../ports/services.js";
import { withTimeLimit } from "../async/time-limit.js";
import { Turns } from "../async/turns.js";
import { sumOf } from "./activity.js";
import type { Trouble } from "./trouble.js";

/** A namespace answers only 50 such questions a second, and the tick needs its share. */
const ASK_HUB_EVERY_MS = 10_000;
const ASK_LIMIT_MS = 2000;

/** Rows that a sink refuses are buried after the commit, so a batch's report leaves them out. */
export class RefusedRows {
  /** By the path of the batch's own dead letters. A retry names the same rows again. */
  readonly #byBatch = new Map<string, Set<string>>();

  note(path: string): void {
    const batch = path.replace(/-[\da-f]+\.jsonl$/, ".jsonl");
    if (batch !== path)
      this.#byBatch.set(batch, (this.#byBatch.get(batch) ?? new Set<string>()).add(path));
  }

  take(report: BatchReport): number {
    if (this.#byBatch.size === 0) return 0;
    const batch = deadLetterPath(report, report.batchId);
    const count = this.#byBatch.get(batch)?.size ?? 0;
    this.#byBatch.delete(batch);
    return count;
  }
}

/** Completes one shard's reports with the backlog, in order, while the shard goes on working. */
export class ProgressFeed {
  readonly #turns = new Turns();
  #hubEnd: number | undefined;
  #askedAtMs = -Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly hub: () => Hub,
    private readonly trouble: Trouble,
    private readonly publish: (progress: Progress) => void,
  ) {}

  add(report: BatchReport, refusedRows: number): Promise<void> {
    const deliveredAtMs = this.clock.now();
    return this.#turns.take(async () => {
      const hubEnd = await this.#askHub(report.partition);
      const { pipeline, generation, stage, partition, batchId, watermarkMs } = report;
      const progress: Progress = {
        ...{ pipeline, generation, stage, partition, batchId, deliveredAtMs },
        events: report.events,
        rowsIn: report.records,
        rowsOut: sumOf(report.rowsBySink, ([, rows]) => rows),
        rowsBySink: Object.freeze(Object.fromEntries(report.rowsBySink)),
        late: report.late,
        deadLetters: report.deadLetters + refusedRows,
        stateBytes: report.stateBytes,
        watermarkMs: Number.isFinite(watermarkMs) ? watermarkMs : null,
        lagMs: report.lagMs,
        backlog: hubEnd === undefined ? null : Math.max(0, hubEnd - report.throughSequenceNumber),
        evaluateMs: report.evaluateMs,
        commitMs: report.appendMs,
        deliverMs: report.deliverMs,
        isReplay: report.isReplay,
      };
      // Listeners get the very object that is stored.
      this.publish(Object.freeze(progress));
    });
  }

  /** Resolves once every report so far is published. */
  settled(): Promise<void> {
    return this.#turns.take(() => Promise.resolve());
  }

  async #askHub(partition: string): Promise<number | undefined> {
    const nowMs = this.clock.now();
    if (Math.abs(nowMs - this.#askedAtMs) < ASK_HUB_EVERY_MS) return this.#hubEnd;
    this.#askedAtMs = nowMs;
    this.#hubEnd = undefined;
    const ask = async (): Promise<void> => {
      this.#hubEnd = (await this.hub().describePartition(partition)).lastSequenceNumber;
    };
    await withTimeLimit(this.clock, ASK_LIMIT_MS, "asking the hub", ask).catch((error: unknown) =>
      this.trouble.report(error),
    );
    return this.#hubEnd;
  }
}
