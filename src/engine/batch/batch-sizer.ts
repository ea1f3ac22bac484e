import { hasCode } from "../../errors.js";
import type { ShardState } from "../../log/shard-state.js";
import { Overrun } from "../../operators/runtime/gauge.js";
import { KeptResults } from "../../operators/runtime/kept-results.js";
import type { ShardContext } from "../context.js";
import { statefulStepsBefore, stepsOf } from "../steps/stage-steps.js";
import type { Step } from "../steps/step.js";
import { type BatchInput, BatchRun } from "./batch-run.js";
import { type Bounds, halved, narrower, type Stop } from "./bounds.js";
import { evaluate, type Evaluated } from "./evaluate.js";
import { LearntBounds } from "./learnt-bounds.js";

interface Fitted {
  readonly kind: "fitted";
  readonly run: BatchRun;
  readonly evaluated: Evaluated;
}

interface Overran {
  readonly kind: "overran";
  readonly overrun: Overrun;
  readonly stop: Stop;
}

/** Finds, for one shard, batches that fit their bounds. It tries less until one does. */
export class BatchSizer {
  readonly #learnt = new LearntBounds();
  #kept = new KeptResults();
  #failuresInARow = 0;
  #lastOverranFirings = false;

  constructor(private readonly context: ShardContext) {}

  /** `maxUnits` caps the records, and each step's firings. At 1, the batch has one of either. */
  async evaluate(state: ShardState, input: BatchInput, maxUnits = Infinity): Promise<Evaluated> {
    const causes = new Set<Overrun["of"]>();
    const { run, evaluated } = await this.#attempt(
      state,
      input,
      this.#firstBounds(state, maxUnits),
      causes,
    );
    this.#learnFrom(run, causes);
    return evaluated;
  }

  /** Call once the batch that was last evaluated is in the log. */
  committed({ isCut }: Evaluated): void {
    this.#kept.dropCommitted({ isCut });
  }

  forget(): void {
    this.#kept = new KeptResults();
  }

  /** `causes` collects why attempts were given up. */
  async #attempt(
    state: ShardState,
    input: BatchInput,
    bounds: Bounds,
    causes: Set<Overrun["of"]>,
  ): Promise<Fitted> {
    const outcome = await this.#runOnce(state, input, bounds);
    if (outcome.kind === "fitted") return outcome;
    const { overrun, stop } = outcome;
    causes.add(overrun.of);
    if (overrun.of !== "firings")
      this.#learnt.narrowTo(halved(this.#learnt.bounds, stop, overrun.slot));

    let fitted: Fitted | undefined;
    for (const next of narrower(bounds, overrun, stop)) {
      fitted = await this.#attempt(state, input, next, causes);
      if (fitted.run.hasProgress) break;
    }
    return fitted as Fitted;
  }

  async #runOnce(state: ShardState, input: BatchInput, bounds: Bounds): Promise<Fitted | Overran> {
    this.#kept.beginAttempt();
    const run = new BatchRun(this.context, state, input, bounds, this.#kept);
    try {
      return { kind: "fitted", run, evaluated: await evaluate(run) };
    } catch (error) {
      if (error instanceof Overrun) return { kind: "overran", overrun: error, stop: run.stop };
      if (hasCode(error, "STEP_FAILED", "SINK_FAILED")) this.#learnFromFailure(run, error);
      throw error;
    }
  }

  #firstBounds({ head }: ShardState, maxUnits: number): Bounds {
    const { plan, stage } = this.context;
    const learnt = this.#learnt.bounds;
    const stateful = stepsOf(plan, stage).filter(({ node }) => node?.kind === "stateful");
    const paused = stateful.filter(({ name }) => head.unfinished?.includes(name));
    // A paused step can take no row, so those before it wait.
    const waiting = new Set(paused.flatMap((step) => statefulStepsBefore(plan, stage, step)));
    const firingsOf = (step: Step): number => {
      if (waiting.has(step) || (maxUnits === 1 && step !== paused.at(-1))) return 0;
      return Math.min(learnt.firings.get(step) ?? Infinity, maxUnits);
    };
    return {
      takesInput: paused.length === 0,
      records: Math.min(learnt.records, maxUnits),
      firings: new Map(stateful.map((step) => [step, firingsOf(step)])),
      exempt: new Set(),
    };
  }

  #learnFromFailure(run: BatchRun, error: Error): void {
    // One failure is most likely an outage, and the same batch may well succeed.
    const isTooMuch = ++this.#failuresInARow > 1 || hasCode(error.cause, "TIMED_OUT");
    if (isTooMuch)
      this.#learnt.narrowAfterFailure(
        shortOfFailure(this.#learnt.bounds, run.stop, run.gauge.failedSlot),
      );
  }

  #learnFrom(run: BatchRun, causes: ReadonlySet<Overrun["of"]>): void {
    this.#failuresInARow = 0;
    if (causes.size === 0) this.#learnt.widenAfter(run);
    if (!run.bounds.takesInput) return;
    // Once is a large window closing. Twice running is a hot key, which would cost every batch double.
    const overranFirings = causes.has("firings");
    if (overranFirings && this.#lastOverranFirings) {
      this.#learnt.narrowTo({ ...this.#learnt.bounds, records: Math.ceil(run.records / 2) || 1 });
    }
    this.#lastOverranFirings = overranFirings;
  }
}

/** All before the record that failed, if it is known and came from the hub, and otherwise half. */
function shortOfFailure(bounds: Bounds, stop: Stop, failedSlot: number | undefined): Bounds {
  const half = halved(bounds, { ...stop, share: 1 }, Infinity);
  return failedSlot ? { ...half, records: Math.max(1, failedSlot - 1) } : half;
}
