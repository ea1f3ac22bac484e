import type { Count } from "../../coverage.js";
import type { Scenario } from "../../scenario.js";
import type { Taken } from "../fates.js";
import type { PastEvent } from "../hub-history.js";
import type { ShardLedger } from "../shard-ledger.js";

interface Moment {
  readonly sequence: number;
  readonly enqueuedAtMs: number;
  /** The partition's watermark just after the event. */
  readonly watermarkMs: number;
  /** When the partition last woke: its first event, or the first after a gap of an idle timeout. */
  readonly wokeAtMs: number;
}

/** The events that one source partition has taken in one generation, by the hub's clock. */
export class SourceTimeline {
  readonly name: string;
  evaluatedThrough: number;
  readonly #moments: Moment[] = [];

  constructor(
    readonly shard: ShardLedger,
    private readonly events: readonly PastEvent[],
    private readonly scenario: Scenario,
    private readonly count: Count,
  ) {
    this.name = `${shard.stage}/${shard.partition}`;
    this.evaluatedThrough = shard.head.evaluatedThrough;
  }

  get watermarkMs(): number {
    return this.#moments.at(-1)?.watermarkMs ?? -Infinity;
  }

  /** Gives nothing for an event that the source refuses, though that too ends a silence. */
  take(sequence: number): Taken | undefined {
    const { idleTimeoutMs, watermarkDelayMs } = this.scenario;
    const { reading: sent, enqueuedAtMs } = this.events[sequence] as PastEvent;
    const reading = sent?.kills === "source" ? undefined : sent;
    const { watermarkMs } = this;
    const last = this.#moments.at(-1);
    const isAwake = last !== undefined && enqueuedAtMs - last.enqueuedAtMs < idleTimeoutMs;
    if (last !== undefined && !isAwake) this.count("partition woke");
    this.#moments.push({
      sequence,
      enqueuedAtMs,
      watermarkMs: Math.max(watermarkMs, (reading?.timeMs ?? -Infinity) - watermarkDelayMs),
      wokeAtMs: isAwake ? last.wokeAtMs : enqueuedAtMs,
    });
    const { stage: hub, partition } = this.shard;
    return reading && { reading, hub, partition, sequence, watermarkMs };
  }

  /** The watermark of the events enqueued by `atMs`, leaving out any wake after `wokeByMs`. */
  watermarkAt(atMs: number, wokeByMs = Infinity): number {
    const last = this.#moments.findLast((m) => m.enqueuedAtMs <= atMs && m.wokeAtMs <= wokeByMs);
    return last?.watermarkMs ?? -Infinity;
  }

  /** When the silence after this event began. With a backlog there is none, however long it waits. */
  silentSinceMs(lastSequenceNumber: number): number {
    if (lastSequenceNumber > this.evaluatedThrough) return Infinity;
    const last = this.#moments.findLast(({ sequence }) => sequence <= lastSequenceNumber);
    return last?.enqueuedAtMs ?? this.shard.startedAtMs;
  }

  /** The hub's last sequence number at that time. */
  endAt(atMs: number): number {
    return this.events.findLastIndex(({ enqueuedAtMs }) => enqueuedAtMs <= atMs);
  }
}
