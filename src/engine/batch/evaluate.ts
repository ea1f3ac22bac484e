import { Refusal } from "../../errors.js";
import type { Feature } from "../../log/manifest.js";
import type { Batch, Head, SequenceRange } from "../../log/records.js";
import type { StepChanges } from "../../log/step-data.js";
import { type Evaluation, shardOrigin } from "../../operators/runtime/evaluation.js";
import { finalWatermarkOf, type Flow } from "../../operators/runtime/flow.js";
import type { StepResult } from "../../operators/runtime/step-runner.js";
import { type Node, nodesOfKind } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import { stepsOf } from "../steps/stage-steps.js";
import type { Wire } from "../steps/step.js";
import { shardTimeAfter } from "../time/publish.js";
import type { BatchRun } from "./batch-run.js";
import type { Taken } from "./bounds.js";
import { engineShape } from "./engine-steps.js";
import type { SourceInput } from "./source-input.js";
import { checkStateSize } from "./state-size.js";

export interface Evaluated {
  readonly batch: Batch;
  readonly head: Pick<Head, "evaluatedThrough" | "dueAtMs" | "idleDueAtMs" | "time">;
  /** What the manifest must list before the batch is stored. */
  readonly features: readonly Feature[];
  readonly taken: Taken;
  /** Whether it leaves some of the events on offer for a later batch. */
  readonly isCut: boolean;
  readonly pausedSteps: readonly string[];
  readonly firings: number;
  /** How many of the dead letters on offer it has dealt with, and how many of those it put back. */
  readonly letters: { readonly seen: number; readonly takenBack: number };
}

/** Runs a stage's steps over one batch, in memory. It throws an Overrun if that is too much. */
export async function evaluate(run: BatchRun): Promise<Evaluated> {
  const { context, input, head, made } = run;
  const { plan, stage, services } = context;
  const startedAtMs = services.clock.now();
  if (input.lost) reportLoss(input.lost, run);

  const flows = new Map<Wire, Flow>();
  const changes: StepChanges[] = [];
  let dueAtMs = Infinity;
  for (const step of stepsOf(plan, stage)) {
    const inputs = step.inputs.map((wire) => flows.get(wire));
    const records = inputs.reduce((sum, flow) => sum + (flow?.items.length ?? 0), 0);
    const outcome = await run.measure(step, records, () => step.run(inputs, run));
    for (const [wire, flow] of outcome.flows ?? []) flows.set(wire, flow);
    const changed = run.overlays.get(step.name)?.takeChanges();
    if (changed)
      changes.push(
        run.state.steps.has(step.name) ? changed : { ...changed, shape: engineShape(step.name) },
      );
    dueAtMs = Math.min(dueAtMs, outcome.dueAtMs ?? Infinity);
  }

  const { source, results } = made;
  const { batchTimeMs, throughSequenceNumber } = run.batch;
  const { manifest, news } = input;
  const outcome = { ...made, manifest, head, throughSequenceNumber, flows, news: news?.news };
  return {
    batch: batchOf(run, changes, startedAtMs),
    head: {
      evaluatedThrough: throughSequenceNumber,
      dueAtMs,
      // A shuffle shard's own hub says nothing of silence, so it goes by news instead.
      idleDueAtMs: source ? idleDueOf(plan, source, results, batchTimeMs) : Infinity,
      time: shardTimeAfter(context, outcome),
    },
    features: made.sent?.features ?? [],
    taken: run.taken,
    isCut: run.isCut,
    pausedSteps: run.pausedSteps,
    firings: [...run.gauges.values()].reduce((sum, gauge) => sum + gauge.firings, 0),
    letters: { seen: run.redriven.length, takenBack: run.lettersTakenBack },
  };
}

function batchOf(run: BatchRun, changes: StepChanges[], startedAtMs: number): Batch {
  const { context, state, input, letters, made } = run;
  const overlays = [...run.overlays.values()];
  const results = [...made.results.values()];
  const watermarks =
    results.length > 0 ? results.map((r) => r.watermarkMs) : made.arrivals.map(finalWatermarkOf);
  return {
    fromSequenceNumber: run.batch.fromSequenceNumber,
    ...(input.lost && { lost: input.lost }),
    changes,
    outputs: made.outputs,
    chunks: made.sent?.chunks ?? [],
    ...(letters.count > 0 && { deadLetters: letters.toBytes() }),
    progress: {
      events: run.taken.events,
      ...recordFigures(made.arrivals, run.batch.batchTimeMs),
      rowsBySink: made.rowsBySink,
      late: results.reduce((sum, result) => sum + result.lateCount, 0),
      deadLetters: letters.count,
      stateBytes: checkStateSize(context, state, overlays),
      watermarkMs: Math.min(...watermarks),
      evaluateMs: context.services.clock.now() - startedAtMs,
    },
  };
}

function reportLoss({ from, through }: SequenceRange, evaluation: Evaluation): void {
  const refusal = new Refusal(
    "DATA_LOSS",
    `events ${from}–${through} expired before they were read`,
  );
  evaluation.refuse(evaluation.batch.stage, { origin: shardOrigin(evaluation) }, refusal);
}

function recordFigures(
  arrivals: readonly Flow[],
  nowMs: number,
): { records: number; lagMs: number | null } {
  let records = 0;
  let totalLagMs = 0;
  for (const { items } of arrivals) {
    records += items.length;
    for (const item of items) totalLagMs += nowMs - item.timeMs;
  }
  return { records, lagMs: records === 0 ? null : Math.round(totalLagMs / records) };
}

/** When silence on a source's partition would give the steps of its own stage work. */
function idleDueOf(
  plan: Plan,
  source: SourceInput,
  results: ReadonlyMap<Node, StepResult>,
  nowMs: number,
): number {
  const timeouts = nodesOfKind(plan.nodes, "source").map((node) => node.source.idleTimeoutMs);
  const dues = [...results].map(([step, { nextEmitMs, hasRowsToEmit, idleDueAtMs }]) => {
    if (idleDueAtMs === Infinity) return nextEmitMs === Infinity ? Infinity : source.idleAtMs;
    // An idle step that is still holding later steps back moves on once per idle timeout.
    const holdsOthers = hasRowsToEmit && timePathsOf(plan).feedsTime(step);
    return Math.min(idleDueAtMs, holdsOthers ? nowMs + Math.min(...timeouts) : Infinity);
  });
  return Math.min(...dues);
}
