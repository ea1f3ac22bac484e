import { Refusal } from "../../errors.js";
import { type Evaluation, shardOrigin, uidMinter } from "./evaluation.js";
import { combineFlows, finalWatermarkOf, type Flow, withItems } from "./flow.js";
import { Item, type Origin } from "./item.js";
import type { KeyedItem, NewRow, Operator, StepContext, StepDefinition } from "./operator.js";
import type { StepState } from "./step-state.js";

export interface StepResult {
  readonly output: Flow;
  readonly late: Flow;
  readonly lateCount: number;
  readonly watermarkMs: number;
  /** The watermark at which the step has work with no more input; Infinity if there is none. */
  readonly nextEmitMs: number;
  /** False if it has none, or only has state to forget. */
  readonly hasRowsToEmit: boolean;
  /** When a clock timer is due. */
  readonly dueAtMs: number;
  /** When idle time will have moved the watermark far enough for the step to emit. */
  readonly idleDueAtMs: number;
}

/** What follows a step in its pipeline. */
export interface Followers {
  /** Whether its `.late` stream leads anywhere. */
  readonly keepsLate: boolean;
  /** Whether a later step uses event time. */
  readonly feedsTime: boolean;
}

/** What lasts for one batch. */
interface Run {
  readonly evaluation: Evaluation;
  readonly nextUid: () => string;
  readonly origin: Origin;
  readonly output: Item[];
  readonly late: Item[];
  lateCount: number;
  slot: number;
  /** Set during a firing. */
  firingProgressMs: number | undefined;
  /** Whether the operator has had the watermark since its last record, so that nothing is due. */
  isSettled: boolean;
}

/** Feeds one operator its records and watermarks in order, and keeps the step's own watermark. */
export class StepRunner implements StepContext {
  readonly state: StepState;
  watermarkMs: number;
  readonly #name: string;
  readonly #holdBackMs: number;
  readonly #followers: Followers;
  readonly #operator: Operator;
  readonly #run: Run;

  constructor(
    definition: StepDefinition,
    state: StepState,
    followers: Followers,
    evaluation: Evaluation,
  ) {
    this.state = state;
    this.watermarkMs = state.watermarkMs;
    this.#name = state.step;
    this.#holdBackMs = definition.holdBackMs;
    this.#followers = followers;
    this.#run = {
      evaluation,
      nextUid: uidMinter(this.#name, evaluation),
      origin: shardOrigin(evaluation),
      output: [],
      late: [],
      lateCount: 0,
      slot: 0,
      firingProgressMs: undefined,
      isSettled: false,
    };
    this.#operator = definition.create(this);
  }

  async run(inputs: readonly Flow[]): Promise<StepResult> {
    const run = this.#run;
    const { evaluation } = run;
    const input = combineFlows(inputs);
    const items = inputs.map((flow) => flow.items as readonly KeyedItem[]);
    await this.state.load(() => this.#operator.needs?.(items, finalWatermarkOf(input)) ?? []);
    const watermarks = this.#feed(inputs, input);

    const inputMs = finalWatermarkOf(input);
    const { idleSinceMs } = input;
    const idleForMs = Math.max(
      0,
      (evaluation.seenUntilMs ?? -Infinity) - (idleSinceMs ?? Infinity),
    );
    this.#advance(inputMs);
    this.#idleUntil(inputMs + idleForMs);
    this.#operator.onBatchEnd?.();

    // While it has rows to emit, a step must hold later steps back, so it is not idle. After
    // that they count the idle time for themselves, from the same start.
    const nextEmitMs = this.#operator.nextEmitMs?.() ?? Infinity;
    // Operators read their state to answer, so they are asked before its changes are taken.
    const dueAtMs = this.#operator.nextClockMs?.() ?? Infinity;
    const hasRowsToEmit = nextEmitMs !== Infinity && !this.#operator.onlyForgets;
    const isIdle = idleSinceMs !== undefined && !hasRowsToEmit;
    watermarks[watermarks.length - 1] = (isIdle ? inputMs : this.watermarkMs) - this.#holdBackMs;
    const isWaiting = idleSinceMs !== undefined && nextEmitMs !== Infinity;
    this.state.watermarkMs = this.watermarkMs;
    return {
      output: { items: run.output, watermarks, idleSinceMs: isIdle ? idleSinceMs : undefined },
      late: withItems(input, run.late),
      lateCount: run.lateCount,
      watermarkMs: this.watermarkMs,
      nextEmitMs,
      hasRowsToEmit,
      dueAtMs,
      idleDueAtMs: isWaiting ? idleSinceMs + (nextEmitMs - inputMs) : Infinity,
    };
  }

  /** Goes through every slot but the last, and gives the output's watermarks. */
  #feed(inputs: readonly Flow[], input: Flow): Float64Array {
    const run = this.#run;
    const watermarks = new Float64Array(input.watermarks.length);
    const cursors = inputs.map(() => 0);
    for (let slot = 0; slot < watermarks.length - 1; slot++) {
      // What a watermark fires goes in the slot before it, so later steps meet the rows first.
      if (slot > 0) this.#advance(input.watermarks[slot] as number);
      watermarks[slot] = this.outputWatermarkMs;
      run.slot = slot;
      for (let port = 0; port < inputs.length; port++) {
        const { items } = inputs[port] as Flow;
        let cursor = cursors[port] as number;
        for (let item = items[cursor]; item?.slot === slot; item = items[++cursor]) {
          if (inputs.length === 1) this.#advance(item.progressMs);
          run.isSettled = false;
          try {
            this.#operator.onItem(item as KeyedItem, port);
          } catch (error) {
            run.evaluation.refuse(this.#name, item, error);
          }
        }
        cursors[port] = cursor;
      }
    }
    return watermarks;
  }

  #advance(watermarkMs: number): void {
    const isHigher = watermarkMs > this.watermarkMs;
    if (isHigher) this.watermarkMs = watermarkMs;
    if (isHigher || !this.#run.isSettled) this.#settle();
  }

  /** Idle time goes no further than it must, so that it makes as little late as it can. */
  #idleUntil(reachMs: number): void {
    // Later steps count all of it, and this one's rows should be on time for them.
    if (this.#followers.feedsTime) return this.#advance(reachMs);
    while (this.watermarkMs < reachMs) {
      // A clock timer's row is dated at the watermark.
      const hasClockTimer = (this.#operator.nextClockMs?.() ?? Infinity) !== Infinity;
      const nextMs = hasClockTimer ? reachMs : (this.#operator.nextEmitMs?.() ?? Infinity);
      if (nextMs === Infinity) return;
      this.#advance(Math.min(Math.max(nextMs, this.watermarkMs + 1), reachMs));
    }
  }

  #settle(): void {
    const run = this.#run;
    this.#operator.onWatermark?.(this.watermarkMs);
    run.firingProgressMs = undefined;
    run.isSettled = true;
  }

  mayFire(progressMs: number): boolean {
    this.#run.firingProgressMs = progressMs;
    return true;
  }

  enterCallback(): void {}

  get outputWatermarkMs(): number {
    return Math.min(this.watermarkMs - this.#holdBackMs, this.#operator.heldAtMs ?? Infinity);
  }

  get nowMs(): number {
    return this.#run.evaluation.batch.batchTimeMs;
  }

  watermarkFor(item: Item): number {
    return Math.max(item.watermarkMs, this.watermarkMs);
  }

  emit({ keyId, timeMs, identity, cause }: NewRow, value: unknown): void {
    const run = this.#run;
    const progressMs = run.firingProgressMs ?? this.outputWatermarkMs;
    const origin = cause?.origin ?? run.origin;
    const watermarkMs = cause?.watermarkMs ?? -Infinity;
    const item = new Item(value, run.nextUid(), timeMs, origin, watermarkMs, progressMs, run.slot);
    item.keyId = keyId;
    item.identity = identity;
    run.output.push(item);
  }

  pass(item: Item): void {
    this.#run.output.push(this.#handOn(item));
  }

  late(item: Item, reason: string): void {
    this.#run.lateCount++;
    if (this.#followers.keepsLate) {
      this.#run.late.push(this.#handOn(item));
    } else {
      const remedy = "Raise watermarkDelay, or send the step's .late stream to a sink";
      this.#run.evaluation.refuse(this.#name, item, new Refusal("LATE", `${reason}. ${remedy}`));
    }
  }

  refuse({ keyId, timeMs }: NewRow, value: unknown, error: unknown): void {
    const { evaluation, origin, nextUid } = this.#run;
    evaluation.refuse(this.#name, { origin, value, keyId, timeMs, uid: nextUid() }, error);
  }

  #handOn(item: Item): Item {
    const copy = item.with(item.value);
    copy.identity = undefined;
    copy.progressMs = this.outputWatermarkMs;
    return copy;
  }
}
