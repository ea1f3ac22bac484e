import { readLastRecord } from "../../log/last-record.js";
import { encodeSummary } from "../../log/record-codec.js";
import type { ShardLog } from "../../log/shard-log.js";
import type { Tail } from "../../log/tail.js";
import { markDelayMs } from "../claims/rivals.js";
import type { ShardContext } from "../context.js";
import type { Courier } from "./courier.js";
import type { LogWriter } from "./log-writer.js";
import { deliveredMark } from "./next-record.js";

/** Only a batch's writer knows that it was delivered. Unless it says so, a tick will resend it. */
export class DeliveredMarker {
  #cancel: (() => void) | undefined;

  constructor(
    private readonly context: ShardContext,
    private readonly writer: LogWriter,
    private readonly courier: Courier,
  ) {}

  /** For new work, whose own record may spare the mark. */
  cancel(): void {
    this.#cancel?.();
  }

  /** Marks now, or calls `later` when it is time. A mark that fails costs only a resend. */
  async markSoonEnough(later: () => Promise<void>): Promise<void> {
    const { claims, services } = this.context;
    const head = this.#unmarked?.state.head;
    if (head === undefined || claims !== "heeded") return;
    const delayMs = markDelayMs(this.context, head, this.courier.hasSentAnything);
    if (delayMs === 0) return this.mark().catch(() => undefined);
    this.#cancel = services.clock.timeout(delayMs, () => void later().catch(() => undefined));
  }

  async mark(): Promise<void> {
    this.cancel();
    const log = this.#unmarked;
    if (log) await this.writer.append(log, deliveredMark(this.context, log.state.head));
  }

  /** Delivers the batch at this tail and marks it, with no state loaded. False if it did neither. */
  async deliverAndMark(tail: Tail): Promise<boolean> {
    const { store, paths } = this.context;
    const record = await readLastRecord(store, paths, tail);
    if (record?.kind !== "batch") return false;
    if ((await this.courier.deliver(record, tail)) === "claimed") return false;
    const mark = encodeSummary(deliveredMark(this.context, tail.head));
    // If another record came first, that shows the delivery just as well.
    await store.append(paths.segment(tail.end.segment), mark, tail.end.byte);
    return true;
  }

  /** The log, if it ends in a batch that this writer has delivered. */
  get #unmarked(): ShardLog | undefined {
    const log = this.writer.loaded;
    return log?.lastKind === "batch" && !log.undelivered && !this.writer.mustRead ? log : undefined;
  }
}
