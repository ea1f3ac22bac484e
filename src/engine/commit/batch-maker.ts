import type { ShardLog } from "../../log/shard-log.js";
import type { Tail } from "../../log/tail.js";
import { BatchSizer } from "../batch/batch-sizer.js";
import type { Evaluated } from "../batch/evaluate.js";
import { evaluationAttempt, settingAside } from "../claims/attempts.js";
import type { Approach, Claimant, Claimed } from "../claims/claimant.js";
import type { ShardContext } from "../context.js";
import type { Deployed } from "../deploy/deployment.js";
import { batchRecordOf, type DraftedBatch } from "./batch-record.js";
import type { Offer } from "./next-record.js";

export interface MadeBatch extends DraftedBatch {
  readonly evaluated: Evaluated;
}

/** Turns one writer's offers into batch records, within their bounds and under a claim if need be. */
export class BatchMaker {
  readonly #sizer: BatchSizer;
  /** Until a batch with records has committed, the last process may have died of the next one. */
  #isProven = false;

  constructor(
    private readonly context: ShardContext,
    private readonly claimant: Claimant,
  ) {
    this.#sizer = new BatchSizer(context);
  }

  async make(
    log: ShardLog,
    offer: Offer,
    approach: Approach,
    deployed: Deployed,
  ): Promise<Claimed<MadeBatch>> {
    const { context } = this;
    const { state } = log;
    const tail: Tail = { end: log.end, head: state.head, lastKind: log.lastKind };
    const attempt = evaluationAttempt(context, state, offer.input);
    const outcome = await this.claimant.evaluate(
      tail,
      this.#isProven ? approach : "take",
      attempt,
      ({ maxUnits, blamedFor }) => {
        const input =
          blamedFor === undefined
            ? offer.input
            : { ...offer.input, setAside: settingAside(state, blamedFor) };
        return this.#sizer.evaluate(state, input, maxUnits);
      },
    );
    if (outcome.kind === "claimed") return outcome;
    const evaluated = outcome.result;
    const drafted = batchRecordOf(context, log, offer, evaluated);
    if (drafted.record.head.unfinished) await deployed.allow("unfinished batches");
    return { kind: "ran", result: { ...drafted, evaluated } };
  }

  committed({ evaluated }: MadeBatch): void {
    this.#sizer.committed(evaluated);
    this.claimant.committed();
    this.#isProven ||= evaluated.taken.records > 0;
  }

  forget(): void {
    this.#sizer.forget();
    this.#isProven = false;
  }
}
