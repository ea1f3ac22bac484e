import type { BatchRecord, LogRecord } from "../../log/records.js";
import type { ShardContext } from "../context.js";
import { batchInfoOf, Delivery } from "../delivery/deliver.js";

/** Delivers one writer's batches, and reports each when it is done. */
export class Courier {
  /** It is kept after a failure, since it knows which parts are written. */
  #delivery: Delivery | undefined;
  /** Our last append, which may have landed even if it seemed to fail. */
  #expected: { readonly token: string; readonly sinceMs: number } | undefined;

  constructor(private readonly context: ShardContext) {}

  /** Call before appending a record. If it turns up in the log, nobody here has delivered it. */
  expect({ token }: LogRecord): void {
    this.#expected = { token, sinceMs: this.context.services.clock.now() };
  }

  /** Whether this writer committed the batch, and has yet to try to deliver it. */
  isOwn({ token }: LogRecord): boolean {
    return this.#expected?.token === token;
  }

  forget(): void {
    this.#delivery = undefined;
  }

  async deliver(record: BatchRecord): Promise<void> {
    const { context } = this;
    const { clock } = context.services;
    const startedAtMs = clock.now();
    const isOwn = this.isOwn(record);
    const appendMs = isOwn ? startedAtMs - (this.#expected?.sinceMs ?? startedAtMs) : 0;
    this.#expected = undefined;
    if (this.#delivery?.record !== record) this.#delivery = new Delivery(context, record, isOwn);
    await this.#delivery.attempt();
    this.forget();

    const { lost, progress, fromSequenceNumber } = record.batch;
    const info = batchInfoOf(context, record.head, fromSequenceNumber);
    const deliverMs = clock.now() - startedAtMs;
    context.onBatch(Object.assign(info, progress, { lost, appendMs, deliverMs, isReplay: !isOwn }));
  }
}
