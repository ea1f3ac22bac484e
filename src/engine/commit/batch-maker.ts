import type { ShardLog } from "../../log/shard-log.js";
import { decimalsEncoded } from "../../values/storable.js";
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
  /** When the first batch since the shard was loaded was offered, and the records committed since. */
  #sinceLoad: { readonly atMs: number; records: number } | undefined;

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
    const decimalsBefore = decimalsEncoded();
    const attempt = evaluationAttempt(context, state, offer.input);
    const outcome = await this.claimant.evaluate(
      log.tail,
      this.#mayHaveKilled(offer) ? "take" : approach,
      attempt,
      ({ maxUnits, blamedFor, hasVerdictKilled }) => {
        const input =
          blamedFor === undefined
            ? offer.input
            : {
                ...offer.input,
                setAside: { ...settingAside(state, blamedFor), keepsOldVersion: hasVerdictKilled },
              };
        return this.#sizer.evaluate(state, input, maxUnits);
      },
    );
    if (outcome.kind === "claimed") return outcome;
    const evaluated = outcome.result;
    const drafted = batchRecordOf(context, log, offer, evaluated);
    if (drafted.record.head.unfinished) await deployed.allow("unfinished batches");
    for (const feature of evaluated.features) await deployed.allow(feature);
    // The count is the process's, so another pipeline's decimals can list the feature needlessly.
    if (decimalsEncoded() > decimalsBefore) await deployed.allow("decimals");
    return { kind: "ran", result: { ...drafted, evaluated } };
  }

  committed({ evaluated }: MadeBatch): void {
    this.#sizer.committed(evaluated);
    this.claimant.committed();
    if (this.#sinceLoad) this.#sinceLoad.records += evaluated.taken.records;
  }

  forget(): void {
    this.#sizer.forget();
    this.#sinceLoad = undefined;
  }

  /** The last process may have died of a whole batch, which the host can bring again in parts. */
  #mayHaveKilled({ input: { events, batch } }: Offer): boolean {
    const { atMs, records } = (this.#sinceLoad ??= { atMs: batch.batchTimeMs, records: 0 });
    const isOlderThanLoad = (events[0]?.enqueuedAtMs ?? Infinity) < atMs;
    return (
      records === 0 || (isOlderThanLoad && records < this.context.plan.settings.maxBatchEvents)
    );
  }
}
