import { Refusal } from "../../errors.js";
import { type Evaluation, shardOrigin, uidMinter } from "./evaluation.js";
import { combineFlows, finalWatermarkOf, type Flow, idleReachOf, withItems } from "./flow.js";
import { ENTRY_BYTES, Overrun } from "./gauge.js";
import { Item, type Origin } from "./item.js";
import type { KeyedItem, NewRow, Operator, StepContext, StepDefinition } from "./operator.js";
import type { StepState } from "./step-state.js";
import { lastWordsOf, resultIdOf, type Touched } from "./touched.js";

export interface StepResult {
  readonly output: Flow;
  /** Under `emit: "changes"`. Deletes are only here, so no callback ever gets one. */
  readonly touched: Touched | undefined;
  readonly late: Flow;
  readonly lateCount: number;
  readonly watermarkMs: number;
  /** The watermark at which the step has work with no more input; Infinity if there is none. */
  readonly nextEmitMs: number;
  /** False if it has none, or only has state to forget. */
  readonly hasRowsToEmit: boolean;
  /** Whether it stopped with firings still due. */
  readonly isPaused: boolean;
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
  /** Whether a ledger takes its rows. */
  readonly takesChanges: boolean;
  /** Whether they take updates from a window that can close and be corrected in one batch. */
  readonly takesCorrections?: boolean;
}

/** Feeds one operator a batch's records and watermarks in order, and keeps the step's watermark. */
export class StepRunner implements StepContext {
  readonly #name: string;
  readonly #holdBackMs: number;
  readonly #settlesAfterMs: number | undefined;
  readonly #operator: Operator;
  readonly #nextUid: () => string;
  readonly #origin: Origin;
  readonly #output: Item[] = [];
  readonly #late: Item[] = [];
  #lateCount = 0;
  #slot = 0;
  /** Whether the operator has had the watermark since its last record, so that nothing is due. */
  #isSettled = false;
  #isInWatermark = false;
  /** The progress of the firing in hand. */
  #firingMs: number | undefined;
  /** Set once a firing has had to wait: later steps must stay at its progress. */
  #pausedAtMs: number | undefined;
  /** The output's watermark before the slot in hand. */
  #handedOnMs = -Infinity;

  constructor(
    definition: StepDefinition,
    readonly state: StepState,
    private readonly followers: Followers,
    private readonly evaluation: Evaluation,
  ) {
    this.#name = state.step;
    this.#holdBackMs = definition.holdBackMs;
    this.#settlesAfterMs = definition.settlesAfterMs;
    this.#nextUid = uidMinter(this.#name, evaluation);
    this.#origin = shardOrigin(evaluation);
    this.#operator = definition.create(this);
  }

  async run(inputs: readonly Flow[]): Promise<StepResult> {
    const operator = this.#operator;
    const input = combineFlows(inputs);
    const inputMs = finalWatermarkOf(input);
    const { idleSinceMs } = input;
    const reachMs = idleReachOf(inputMs, idleSinceMs, this.evaluation.seenUntilMs);
    const items = inputs.map((flow) => flow.items as readonly KeyedItem[]);
    await this.state.load(() => operator.needs?.(items, Math.max(reachMs, this.watermarkMs)) ?? []);

    const watermarks = await this.#feed(items, input.watermarks);
    this.#advance(inputMs);
    this.#idleUntil(reachMs);
    operator.onBatchEnd?.();

    const isPaused = this.#pausedAtMs !== undefined;
    const nextEmitMs = operator.nextEmitMs?.() ?? Infinity;
    // While it has rows to emit, a step must hold later steps back, so it is not idle. After
    // that they count the idle time for themselves, from the same start.
    const hasRowsToEmit = isPaused || (nextEmitMs !== Infinity && !operator.onlyForgets);
    const isIdle = idleSinceMs !== undefined && !hasRowsToEmit;
    const endMs = (isIdle ? inputMs : this.watermarkMs) - this.#holdBackMs;
    watermarks[watermarks.length - 1] = Math.min(endMs, this.#pausedAtMs ?? Infinity);
    const isWaiting = idleSinceMs !== undefined && nextEmitMs !== Infinity;
    const touched = this.followers.takesChanges ? this.#touched : undefined;
    const rows =
      touched?.results.filter(({ change }) => !change?.isDelete) ??
      (this.followers.takesCorrections ? lastWordsOf(this.#output) : this.#output);
    return {
      output: { items: rows, watermarks, idleSinceMs: isIdle ? idleSinceMs : undefined },
      touched,
      late: withItems(input, this.#late),
      lateCount: this.#lateCount,
      watermarkMs: this.watermarkMs,
      nextEmitMs,
      hasRowsToEmit,
      isPaused,
      dueAtMs: operator.nextClockMs?.() ?? Infinity,
      idleDueAtMs: isWaiting ? idleSinceMs + (nextEmitMs - inputMs) : Infinity,
    };
  }

  get #touched(): Touched {
    const afterMs = this.#settlesAfterMs;
    const settledBeforeMs = afterMs === undefined ? -Infinity : this.outputWatermarkMs - afterMs;
    return { results: lastWordsOf(this.#output), settledBeforeMs };
  }

  /** Goes through every slot but the last, and gives the output's watermarks. */
  async #feed(
    inputs: readonly (readonly KeyedItem[])[],
    given: Float64Array,
  ): Promise<Float64Array> {
    const { gauge, lastInputSlot } = this.evaluation;
    const watermarks = new Float64Array(given.length);
    const cursors = inputs.map(() => 0);
    // The batch before may have left firings, whose rows are behind the step's watermark.
    this.#settle();
    const firstRowMs = this.#output[0]?.progressMs ?? Infinity;
    const isEnding = this.watermarkMs === Infinity && firstRowMs !== Infinity;
    watermarks[0] = this.#handedOnMs = isEnding
      ? -Infinity
      : Math.min(this.outputWatermarkMs, firstRowMs);
    for (let slot = 0; slot < given.length - 1; slot++) {
      if (slot > 0) {
        // What a watermark fires goes in the slot before it, so later steps meet the rows first.
        this.#advance(given[slot] as number);
        if (this.#pausedAtMs !== undefined && slot <= lastInputSlot)
          throw new Overrun("firings", slot, true);
        watermarks[slot] = this.#handedOnMs = this.outputWatermarkMs;
      }
      this.#slot = slot;
      const recordsBefore = gauge.records;
      for (let port = 0; port < inputs.length; port++) {
        const items = inputs[port] as readonly KeyedItem[];
        let cursor = cursors[port] as number;
        for (let item = items[cursor]; item?.slot === slot; item = items[++cursor]) {
          if (inputs.length === 1) this.#advance(item.progressMs);
          if (this.#pausedAtMs !== undefined)
            throw new Overrun("firings", slot, gauge.records === recordsBefore);
          if (gauge.take(slot)) await gauge.rest();
          this.#take(item, port);
        }
        cursors[port] = cursor;
      }
    }
    return watermarks;
  }

  #take(item: KeyedItem, port: number): void {
    this.#isSettled = false;
    const cellsBefore = this.state.openCells;
    try {
      this.#operator.onItem(item, port);
    } catch (error) {
      this.evaluation.refuse(this.#name, item, error);
    }
    this.#firingMs = undefined;
    this.evaluation.gauge.bytes += ENTRY_BYTES * (this.state.openCells - cellsBefore);
  }

  #advance(watermarkMs: number): void {
    const isHigher = watermarkMs > this.watermarkMs;
    if (this.#pausedAtMs !== undefined) {
      // Timers must meet the last real watermark before the end of the input, which comes again.
      if (isHigher && watermarkMs !== Infinity) this.state.watermarkMs = watermarkMs;
      return;
    }
    if (isHigher) this.state.watermarkMs = watermarkMs;
    if (isHigher || !this.#isSettled) this.#settle();
  }

  /** Idle time goes no further than it must, so that it makes as little late as it can. */
  #idleUntil(reachMs: number): void {
    // Later steps count all of it, and this one's rows should be on time for them.
    if (this.followers.feedsTime) return this.#advance(reachMs);
    while (this.watermarkMs < reachMs && this.#pausedAtMs === undefined) {
      // A clock timer's row is dated at the watermark.
      const hasClockTimer = (this.#operator.nextClockMs?.() ?? Infinity) !== Infinity;
      const nextMs = hasClockTimer ? reachMs : (this.#operator.nextEmitMs?.() ?? Infinity);
      if (nextMs === Infinity) return;
      this.#advance(Math.min(Math.max(nextMs, this.watermarkMs + 1), reachMs));
    }
  }

  #settle(): void {
    this.#isInWatermark = true;
    this.#operator.onWatermark?.(this.watermarkMs);
    this.#isInWatermark = false;
    this.#firingMs = undefined;
    this.#isSettled = true;
  }

  mayFire(progressMs: number): boolean {
    const isAllowed = this.#pausedAtMs === undefined && this.evaluation.gauge.takeFiring();
    this.#firingMs = isAllowed ? progressMs : undefined;
    // Past the last real watermark, later steps' timers would set themselves again and again.
    if (!isAllowed)
      this.#pausedAtMs ??= this.watermarkMs === Infinity ? this.#handedOnMs : progressMs;
    return isAllowed;
  }

  enterCallback(): void {
    const refusal = this.#refusalOfFiring;
    if (refusal) throw refusal;
  }

  get #refusalOfFiring(): Refusal | undefined {
    const { setAside } = this.evaluation;
    const isMeant = setAside?.firingsOf === this.#name && this.#firingMs !== undefined;
    return isMeant ? setAside.refusal : undefined;
  }

  get isWaitingForOthers(): boolean {
    const { resumes } = this.evaluation;
    return resumes.length > 0 && !resumes.includes(this.#name);
  }

  get watermarkMs(): number {
    return this.state.watermarkMs;
  }

  get outputWatermarkMs(): number {
    const heldAtMs = this.#pausedAtMs ?? this.#operator.heldAtMs ?? Infinity;
    return Math.min(this.watermarkMs - this.#holdBackMs, heldAtMs);
  }

  get nowMs(): number {
    return this.evaluation.batch.batchTimeMs;
  }

  watermarkFor(item: Item): number {
    return Math.max(item.watermarkMs, this.watermarkMs);
  }

  emit(row: NewRow, value: unknown): void {
    const refusal = this.#refusalOfFiring;
    if (refusal && !row.isDelete) return this.refuse(row, value, refusal);
    const { keyId, timeMs, identity, cause } = row;
    // A watermark brings out rows in order of time, so each one's time bounds those that follow.
    const progressMs = this.#firingMs ?? (this.#isInWatermark ? timeMs : this.outputWatermarkMs);
    const origin = cause?.origin ?? this.#origin;
    const watermarkMs = cause?.watermarkMs ?? -Infinity;
    const item = new Item(
      value,
      row.uid ?? this.#nextUid(),
      timeMs,
      origin,
      watermarkMs,
      progressMs,
      this.#slot,
    );
    item.keyId = keyId;
    item.identity = identity;
    item.finerNs = row.finerNs ?? 0;
    item.isDeleteEvent = row.isDeleteEvent ?? false;
    if (this.followers.takesChanges && identity) {
      item.change = { id: resultIdOf(keyId, identity), isDelete: row.isDelete === true };
    }
    this.#output.push(item);
    this.evaluation.gauge.add(value, this.#firingMs !== undefined);
  }

  pass(item: Item): void {
    this.#output.push(this.#handOn(item));
  }

  late(item: Item, reason: string): void {
    this.#lateCount++;
    if (this.followers.keepsLate) {
      this.#late.push(this.#handOn(item));
    } else {
      const remedy = "Raise watermarkDelay, or send the step's .late stream to a sink";
      this.evaluation.refuse(this.#name, item, new Refusal("LATE", `${reason}. ${remedy}`));
    }
  }

  warn(message: string): void {
    this.evaluation.services.logger.warn(`Step "${this.#name}": ${message}`);
  }

  refuse(row: NewRow, value: unknown, error: unknown): void {
    const { keyId, timeMs, cause, uid = this.#nextUid() } = row;
    const refused = { origin: cause?.origin ?? this.#origin, value, keyId, timeMs, uid };
    this.evaluation.refuse(this.#name, refused, error);
    // The row that it would have replaced is no longer true.
    if (this.followers.takesChanges && row.identity)
      this.emit({ ...row, isDelete: true }, undefined);
  }

  #handOn(item: Item): Item {
    const copy = item.with(item.value);
    copy.identity = copy.change = undefined;
    copy.progressMs = this.outputWatermarkMs;
    return copy;
  }
}
