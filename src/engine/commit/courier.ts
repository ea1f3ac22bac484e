import type { BatchRecord, LogRecord } from "../../log/records.js";
import type { Tail } from "../../log/tail.js";
import { deadlyDelivery, deliveryAttempt } from "../claims/attempts.js";
import type { Claimant } from "../claims/claimant.js";
import { hasAnythingToSend } from "../claims/rivals.js";
import type { ShardContext } from "../context.js";
import { batchInfoOf, Delivery } from "../delivery/deliver.js";

/** Delivers one writer's batches, and reports each when it is done. */
export class Courier {
  /** Whether the last batch had any rows, chunks or dead letters. */
  hasSentAnything = false;
  /** It is kept after a failure, since it knows which parts are written. */
  #delivery: Delivery | undefined;
  /** Our last append, which may have landed even if it seemed to fail. */
  #expected:
    { readonly token: string; readonly sinceMs: number; readonly redriven: number } | undefined;

  constructor(
    private readonly context: ShardContext,
    private readonly claimant: Claimant,
  ) {}

  /** Call before appending a record. If it turns up in the log, nobody here has delivered it. */
  expect({ token }: LogRecord, redriven = 0): void {
    this.#expected = { token, redriven, sinceMs: this.context.services.clock.now() };
  }

  /** Whether this writer committed the batch, and has yet to try to deliver it. */
  isOwn({ token }: LogRecord): boolean {
    return this.#expected?.token === token;
  }

  /** The batch that it has begun to deliver, and not finished. */
  get unfinishedBatchId(): number | undefined {
    return this.#delivery?.record.head.batchId;
  }

  forget(): void {
    this.#delivery = undefined;
  }

  /** Gives "claimed" if another writer is delivering it. `tail` is the log's end, at this record. */
  async deliver(record: BatchRecord, tail: Tail): Promise<"delivered" | "claimed"> {
    const { context, claimant } = this;
    this.hasSentAnything = hasAnythingToSend(record);
    if (this.isOwn(record) || !this.hasSentAnything) {
      await claimant.deliver(record.head.batchId, () => this.#send(record));
      return "delivered";
    }
    const { kind } = await claimant.runWhole(tail, deliveryAttempt(record), ({ blamedFor }) => {
      const halt = blamedFor === undefined ? undefined : deadlyDelivery(context, record, blamedFor);
      return halt ? Promise.reject(halt) : this.#send(record);
    });
    return kind === "ran" ? "delivered" : kind;
  }

  async #send(record: BatchRecord): Promise<void> {
    const { context } = this;
    const { clock } = context.services;
    const startedAtMs = clock.now();
    const own = this.isOwn(record) ? this.#expected : undefined;
    this.#expected = undefined;
    if (this.#delivery?.record.token !== record.token)
      this.#delivery = new Delivery(context, record, own !== undefined);
    await this.#delivery.attempt();
    this.forget();

    const { lost, progress, fromSequenceNumber } = record.batch;
    const report = Object.assign(batchInfoOf(context, record.head, fromSequenceNumber), progress, {
      lost,
      isReplay: own === undefined,
      redriven: own?.redriven ?? 0,
      appendMs: startedAtMs - (own?.sinceMs ?? startedAtMs),
      deliverMs: clock.now() - startedAtMs,
    });
    context.onBatch(report);
  }
}
