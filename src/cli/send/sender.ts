import { setTimeout as sleep } from "node:timers/promises";
import type { FileRecord } from "../../formats/files/input-file.js";
import type { Hub, OutgoingEvent } from "../../ports/hub.js";
import { sendInOrder } from "../../sinks/event-hub/send-in-order.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { stampProperties } from "../../values/origin-stamp.js";
import { partitionForKey } from "../../values/partition-hash.js";
import { Turns } from "../../async/turns.js";
import { capturedKeyOf, type PartitionKeyField } from "../partition-key.js";
import type { Terminal } from "../terminal.js";
import type { Retry } from "./retry.js";

const PARTITIONS_AT_ONCE = 16;
const MAX_REFUSALS_SHOWN = 10;
/** Under a rate limit, events leave in this many portions a second. */
const PORTIONS_PER_SECOND = 10;

const NEW_TIMES =
  "The hub gives captured events new enqueued times. Each one's first is in its property " +
  "capturedTime, for the source's eventTime to read.";

/**
 * A numbered sequence of events. The same records under the same series and number get the same
 * partitions and stamps, so a pipeline that reads the hub takes them once.
 */
export interface Series {
  readonly id: string;
  readonly number: number;
  nextIndex: number;
}

export interface SenderOptions {
  readonly hub: Hub;
  readonly partitions: readonly string[];
  readonly keys: PartitionKeyField | undefined;
  readonly eventsPerSecond: number | undefined;
  readonly retry: Retry;
  readonly terminal: Terminal;
  readonly signal: AbortSignal;
  readonly onProgress: () => void;
}

interface LineEvent extends OutgoingEvent {
  readonly line: number;
}

/** Sends records to a hub in order. Callers may overlap, and take turns. */
export class Sender {
  /** Events that the hub has acknowledged. */
  sent = 0;
  /** Records that are too large for the hub. */
  refused = 0;
  readonly #options: SenderOptions;
  readonly #turns = new Turns();
  #nextAtMs = 0;
  #hasMetCapture = false;

  constructor(options: SenderOptions) {
    this.#options = options;
  }

  /** `needsKeys` refuses to start if no record has the partition key, which suggests a mistake. */
  send(
    records: readonly FileRecord[],
    series: Series,
    { name, needsKeys }: { readonly name: string; readonly needsKeys: boolean },
  ): Promise<void> {
    const { keys, eventsPerSecond = Infinity, signal } = this.#options;
    return this.#turns.take(async () => {
      const routed = records.map((record) => this.#route(record, series));
      if (needsKeys) keys?.check();
      const size = Math.min(routed.length, Math.ceil(eventsPerSecond / PORTIONS_PER_SECOND));
      for (let at = 0; at < routed.length; at += size) {
        const portion = routed.slice(at, at + size);
        await this.#keepRate((1000 * portion.length) / eventsPerSecond);
        signal.throwIfAborted();
        await this.#sendPortion(portion, name);
      }
    });
  }

  #route(record: FileRecord, series: Series): readonly [string, LineEvent] {
    const { keys, partitions, terminal } = this.#options;
    const { body, line, captured } = record;
    const index = series.nextIndex++;
    const key = keys ? keys.keyOf(body) : capturedKeyOf(record);
    const at =
      key === undefined
        ? (series.number + index) % partitions.length
        : partitionForKey(key, partitions.length);
    if (captured && !this.#hasMetCapture) terminal.say(NEW_TIMES);
    this.#hasMetCapture ||= captured !== undefined;
    // Only the hub can set a system property, so those become ordinary ones.
    const own = captured && { ...captured.systemProperties, ...captured.properties };
    const properties = { ...own, ...stampOf(series, index) };
    return [partitions[at] as string, { body, line, properties }];
  }

  /** Time spent idle earns no burst. */
  async #keepRate(costMs: number): Promise<void> {
    const nowMs = performance.now();
    const waitMs = this.#nextAtMs - nowMs;
    this.#nextAtMs = Math.max(this.#nextAtMs, nowMs) + costMs;
    if (waitMs > 0) await sleep(waitMs, undefined, { signal: this.#options.signal });
  }

  async #sendPortion(
    portion: readonly (readonly [string, LineEvent])[],
    name: string,
  ): Promise<void> {
    const { hub, retry, terminal, onProgress } = this.#options;
    const byPartition = new Map<string, LineEvent[]>();
    for (const [partition, event] of portion) {
      if (!byPartition.has(partition)) byPartition.set(partition, []);
      byPartition.get(partition)?.push(event);
    }
    await mapConcurrently([...byPartition], PARTITIONS_AT_ONCE, async ([partition, events]) => {
      const refused = await retry(() => sendInOrder(hub, partition, events));
      this.sent += events.length - refused.length;
      for (const { event, reason } of refused) {
        if (++this.refused > MAX_REFUSALS_SHOWN) continue;
        terminal.say(`${name}, line ${event.line} was not sent: ${reason}.`);
      }
      onProgress();
    });
  }
}

/** No pipeline's name starts with "$", so no sink's stamps can be taken for these. */
function stampOf({ id, number }: Series, index: number): Record<string, string> {
  const sender = { pipeline: "$send", generation: 0, sink: id, stage: "", partition: "" };
  const unused = { batchTimeMs: 0, fromSequenceNumber: 0, throughSequenceNumber: 0 };
  return stampProperties({ ...sender, ...unused, batchId: number }, index);
}
