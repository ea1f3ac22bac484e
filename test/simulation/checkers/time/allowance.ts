import type { Answer, HubAnswers } from "./hub-answers.js";
import type { SourceTimeline } from "./source-timeline.js";

/** The partitions whose events reach a step. */
export interface Inputs {
  readonly all: readonly SourceTimeline[];
  /** Those of the generation's first manifest, which every writer knows. */
  readonly original: readonly SourceTimeline[];
  readonly feeder: Inputs | undefined;
}

/** The answers that count: those that name a last event in this range. */
export interface Ends {
  readonly from?: number | undefined;
  readonly before?: number;
}

/** How far the hubs' answers allow a watermark to go past a partition's own. */
export class Allowance {
  constructor(
    private readonly answers: HubAnswers,
    private readonly idleTimeoutMs: number,
  ) {}

  past(source: SourceTimeline, inputs: Inputs, { from = -1, before = Infinity }: Ends): number {
    const silences = this.answers
      .about(source.name)
      .filter(
        ({ askedAtMs, clockMs, lastSequenceNumber: end }) =>
          askedAtMs >= source.shard.createdAtMs &&
          end >= from &&
          end < before &&
          clockMs - source.silentSinceMs(end) >= this.idleTimeoutMs,
      );
    const lastAtMs = Math.max(...silences.map(({ askedAtMs }) => askedAtMs));
    const byEvents = silences.map((answer) => this.#byEvents(inputs, answer));
    return Math.max(...byEvents, this.#byIdleTime(inputs, lastAtMs));
  }

  /** Events enqueued after the ask do not count, nor those of a wake that is still fresh. */
  #byEvents({ all }: Inputs, { askedAtMs, clockMs }: Answer): number {
    // Even a process whose clock is slow can tell from later events that a wake is old.
    const wokeByMs = Math.max(askedAtMs, clockMs) - this.idleTimeoutMs;
    return Math.max(...all.map((source) => source.watermarkAt(askedAtMs, wokeByMs)));
  }

  /** While all are silent, time counts from the last event up to an ask, and no further. */
  #byIdleTime({ all, original, feeder }: Inputs, untilMs: number): number {
    let reachedMs = feeder ? this.#byIdleTime(feeder, untilMs) : -Infinity;
    for (const { askedAtMs, clockMs } of original.flatMap(({ name }) => this.answers.about(name))) {
      if (askedAtMs > untilMs) continue;
      const sinceMs = Math.max(...original.map((one) => one.silentSinceMs(one.endAt(askedAtMs))));
      if (clockMs - sinceMs < this.idleTimeoutMs) continue;
      const greatestMs = Math.max(...all.map((source) => source.watermarkAt(askedAtMs)));
      reachedMs = Math.max(reachedMs, greatestMs + (clockMs - sinceMs));
    }
    return reachedMs;
  }
}
