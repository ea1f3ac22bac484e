import type { Count } from "../../coverage.js";
import type { Scenario } from "../../scenario.js";
import type { Taken } from "../fates.js";
import type { ShardLedger } from "../shard-ledger.js";
import type { TimedStep } from "../steps.js";
import { violated } from "../violation.js";
import { Allowance, type Ends, type Inputs } from "./allowance.js";
import type { HubAnswers } from "./hub-answers.js";
import type { SourceTimeline } from "./source-timeline.js";

/** A watermark that a step reached, and the partitions that its writer knew of. */
interface Move {
  readonly step: TimedStep;
  readonly watermarkMs: number;
  readonly known: readonly string[];
}

/** One generation's watermarks pass a partition only as far as its hub's answers allow. */
export class SilenceChecker {
  /** By `<hub>/<partition>`. */
  readonly sources = new Map<string, SourceTimeline>();
  /** The partitions in the generation's first manifest. */
  original: readonly string[] = [];
  readonly #allowance: Allowance;
  readonly #moves: Move[] = [];
  /** By receiver and source partition: the last event that has crossed the shuffle. */
  readonly #arrived = new Map<string, number>();

  constructor(
    private readonly scenario: Scenario,
    answers: HubAnswers,
    private readonly count: Count,
  ) {
    this.#allowance = new Allowance(answers, scenario.idleTimeoutMs);
  }

  /** A batch has raised the step's watermark. */
  moved(shard: ShardLedger, step: TimedStep, watermarkMs: number, known: readonly string[]): void {
    const inputs = this.#inputsOf(step, `${shard.stage}/${shard.partition}`);
    this.#moves.push({ step, watermarkMs, known });
    const passed = inputs.all.filter((source) => watermarkMs > source.watermarkMs);
    const isByIdleTime = passed.length === inputs.all.length;
    for (const source of passed) {
      // A step that has taken an event knows better than an answer from before it.
      const isDirect = isByIdleTime && step.feeder === undefined;
      const from = isDirect ? this.#arrived.get(`${shard.label} ${source.name}`) : undefined;
      const allowedMs = this.#allowedMs(step, source, inputs, { from });
      if (watermarkMs <= allowedMs) continue;
      const what = `${shard.label}: the watermark of "${step.name}" passed ${source.name}`;
      broken(what, watermarkMs, Math.max(allowedMs, source.watermarkMs));
    }
    if (isByIdleTime) this.#checkIdleTime(shard, step, inputs, watermarkMs);
    else if (passed.length > 0) this.count("watermark moved past a silent partition");
  }

  arrived(shard: ShardLedger, { hub, partition, sequence }: Taken): void {
    this.#arrived.set(`${shard.label} ${hub}/${partition}`, sequence);
  }

  /** The event, or a row that holds it, reached the step when its watermark was this or more. */
  met(event: Taken, step: TimedStep, watermarkMs: number): void {
    if (watermarkMs <= event.watermarkMs) return;
    const source = this.sources.get(`${event.hub}/${event.partition}`) as SourceTimeline;
    const inputs = this.#inputsOf(step, source.name);
    const allowedMs = this.#allowedMs(step, source, inputs, { before: event.sequence });
    if (watermarkMs <= allowedMs) return;
    const what = `the watermark of "${step.name}" overtook ${event.reading.id}`;
    broken(what, watermarkMs, Math.max(allowedMs, event.watermarkMs));
  }

  /** How far the watermark of the event's step, which reads these hubs, must come in the end. */
  finalMs({ hub, partition }: Taken, hubs: readonly string[]): number {
    if (this.scenario.idleTimeoutMs !== Infinity) return Infinity;
    const { all } = this.#inputsOf({ hubs }, `${hub}/${partition}`);
    return Math.min(...all.map(({ watermarkMs }) => watermarkMs));
  }

  /** Idle time closes what is open, and then stops, so as to make no more late than it must. */
  #checkIdleTime(shard: ShardLedger, step: TimedStep, { all }: Inputs, watermarkMs: number): void {
    this.count("watermark moved by idle time");
    const latestMs =
      Math.max(...all.map((source) => source.watermarkMs)) + this.scenario.watermarkDelayMs;
    const fed = this.#moves.filter((move) => move.step === step.feeder);
    const lastDueMs = Math.max(step.lastDueMs(latestMs), ...fed.map((move) => move.watermarkMs));
    if (watermarkMs <= lastDueMs) return;
    broken(
      `${shard.label}: idle time took "${step.name}" past its last row`,
      watermarkMs,
      lastDueMs,
    );
  }

  #allowedMs(step: TimedStep, source: SourceTimeline, inputs: Inputs, ends: Ends): number {
    // A partition that was added holds back only the writers that know of it.
    const unaware = this.#moves.filter(
      (move) =>
        this.scenario.isShuffled &&
        [step, step.feeder].includes(move.step) &&
        !move.known.includes(source.name),
    );
    const answeredMs = this.#allowance.past(source, inputs, ends);
    return Math.max(answeredMs, ...unaware.map(({ watermarkMs }) => watermarkMs));
  }

  /** A step that follows no shuffle has one input, `own`. */
  #inputsOf({ hubs, feeder }: Pick<TimedStep, "hubs" | "feeder">, own: string): Inputs {
    const { isShuffled } = this.scenario;
    const all = [...this.sources.values()].filter(({ name, shard }) =>
      isShuffled ? hubs.includes(shard.stage) : name === own,
    );
    const original = all.filter(({ name }) => !isShuffled || this.original.includes(name));
    return { all, original, feeder: feeder && this.#inputsOf(feeder, own) };
  }
}

function broken(what: string, watermarkMs: number, allowedMs: number): never {
  const timeOf = (ms: number) => (Number.isFinite(ms) ? new Date(ms).toISOString() : ms);
  violated(
    "9 No false silence",
    `${what}: it reached ${timeOf(watermarkMs)}, and events and answers allow ${timeOf(allowedMs)}`,
  );
}
