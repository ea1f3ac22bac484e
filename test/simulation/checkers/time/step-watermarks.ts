import type { ShardLedger } from "../shard-ledger.js";
import type { TimedStep } from "../steps.js";
import type { Batch } from "../stored-format.js";

/** What the log says of each step's watermark around a batch that is not in the ledger yet. */
export class StepWatermarks {
  constructor(
    private readonly shard: ShardLedger,
    private readonly batch: Batch,
  ) {}

  before({ name }: TimedStep): number {
    return this.shard.state.watermarkOf(name);
  }

  after(step: TimedStep): number {
    const changes = this.batch.changes.find((one) => one.step === step.name);
    return changes?.watermarkMs ?? this.before(step);
  }
}
