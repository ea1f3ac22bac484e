import type { Scenario } from "../scenario.js";
import type { Taken } from "./fates.js";
import type { PastEvent } from "./hub-history.js";
import type { ShardLedger } from "./shard-ledger.js";

interface Progress {
  watermarkMs: number;
  enqueuedAtMs: number;
  mayBeOvertaken: boolean;
}

/** One generation's watermarks, from the events alone. */
export class Watermarks {
  hasAnyWoken = false;
  readonly mayBeOvertaken = new Set<string>();
  readonly #progress = new Map<string, Progress>();
  readonly #firstPartitions: string[];

  constructor(private readonly scenario: Scenario) {
    this.#firstPartitions = scenario.hubs.flatMap((hub) =>
      Array.from({ length: scenario.partitions }, (_, partition) => `${hub}/${partition}`),
    );
  }

  take(
    shard: ShardLedger,
    sequence: number,
    { reading, enqueuedAtMs }: PastEvent,
  ): Taken | undefined {
    const { idleTimeoutMs, maxSkewMs, watermarkDelayMs } = this.scenario;
    const source = `${shard.stage}/${shard.partition}`;
    const progress = this.#progress.get(source) ?? {
      watermarkMs: -Infinity,
      enqueuedAtMs: shard.startedAtMs,
      mayBeOvertaken: !this.#firstPartitions.includes(source),
    };
    this.#progress.set(source, progress);
    // Only a real silence in the hub is idleness. A backlog never is, however long it waited.
    const silenceMs = enqueuedAtMs - progress.enqueuedAtMs;
    progress.mayBeOvertaken ||= silenceMs + 2 * maxSkewMs >= idleTimeoutMs;
    progress.enqueuedAtMs = Math.max(progress.enqueuedAtMs, enqueuedAtMs);
    this.hasAnyWoken ||= progress.mayBeOvertaken;
    if (reading === undefined) return undefined;
    const { watermarkMs, mayBeOvertaken } = progress;
    progress.watermarkMs = Math.max(watermarkMs, reading.timeMs - watermarkDelayMs);
    if (mayBeOvertaken) this.mayBeOvertaken.add(reading.id);
    return { reading, hub: shard.stage, partition: shard.partition, sequence, watermarkMs };
  }

  /** The furthest that the event's step can have come by now, unless by idleness. */
  atMost(event: Taken, hubs: readonly string[]): number {
    return this.#least(event, hubs, this.#firstPartitions);
  }

  /** How far the event's step must come in the end. */
  final(event: Taken, hubs: readonly string[], partitions: readonly string[]): number {
    return this.scenario.idleTimeoutMs === Infinity
      ? this.#least(event, hubs, partitions)
      : Infinity;
  }

  #least(
    { hub, partition }: Taken,
    hubs: readonly string[],
    partitions: readonly string[],
  ): number {
    const inputs = this.scenario.isShuffled
      ? partitions.filter((name) => hubs.includes(name.split("/")[0] as string))
      : [`${hub}/${partition}`];
    return Math.min(...inputs.map((name) => this.#progress.get(name)?.watermarkMs ?? -Infinity));
  }
}
