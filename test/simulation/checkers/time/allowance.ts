import type { Scenario } from "../../scenario.js";
import type { HubAnswers } from "./hub-answers.js";
import type { SourceTimeline } from "./source-timeline.js";

/** The partitions whose events reach a step. */
export interface Inputs {
  readonly all: readonly SourceTimeline[];
  /** Those of the generation's first manifest, which every writer knows. */
  readonly original: readonly SourceTimeline[];
  readonly feeder: Inputs | undefined;
}

/** How far the hubs' answers allow a watermark to go past a partition's own. */
export class Allowance {
  readonly #idleTimeoutMs: number;
  /** How much longer than it was a silence can seem. */
  readonly #skewMs: number;

  constructor(
    private readonly answers: HubAnswers,
    { idleTimeoutMs, maxSkewMs }: Scenario,
  ) {
    this.#idleTimeoutMs = idleTimeoutMs;
    this.#skewMs = maxSkewMs;
  }

  /** Only answers that do not include the event `before` count. */
  past(source: SourceTimeline, inputs: Inputs, before = Infinity): number {
    let silentAtMs = -Infinity;
    for (const { askedAtMs, lastSequenceNumber } of this.answers.about(source.name)) {
      if (askedAtMs <= silentAtMs || askedAtMs < source.shard.createdAtMs) continue;
      const sinceMs = source.silentSinceMs(lastSequenceNumber);
      if (lastSequenceNumber < before && this.#isIdle(sinceMs, askedAtMs)) silentAtMs = askedAtMs;
    }
    return Math.max(this.#byEvents(inputs, silentAtMs), this.#byIdleTime(inputs, silentAtMs));
  }

  /** Events enqueued after the ask do not count, nor those of a wake that is still fresh. */
  #byEvents({ all }: Inputs, atMs: number): number {
    const wokeByMs = atMs + this.#skewMs - this.#idleTimeoutMs;
    return Math.max(...all.map((source) => source.watermarkAt(atMs, wokeByMs)));
  }

  /** While all are silent, time counts from the last event up to an ask, and no further. */
  #byIdleTime({ all, original, feeder }: Inputs, untilMs: number): number {
    let reachedMs = feeder ? this.#byIdleTime(feeder, untilMs) : -Infinity;
    const asks = original.flatMap(({ name }) => this.answers.about(name));
    for (const atMs of new Set(asks.map(({ askedAtMs }) => askedAtMs))) {
      if (atMs > untilMs) continue;
      const sinceMs = Math.max(...original.map((one) => one.silentSinceMs(one.endAt(atMs))));
      if (!this.#isIdle(sinceMs, atMs)) continue;
      const greatestMs = Math.max(...all.map((source) => source.watermarkAt(atMs)));
      reachedMs = Math.max(reachedMs, greatestMs + (atMs + this.#skewMs - sinceMs));
    }
    return reachedMs;
  }

  #isIdle(sinceMs: number, atMs: number): boolean {
    return atMs + this.#skewMs - sinceMs >= this.#idleTimeoutMs;
  }
}
