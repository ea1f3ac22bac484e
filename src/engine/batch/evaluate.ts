import { Refusal } from "../../errors.js";
import type { Batch, Head, SequenceRange } from "../../log/records.js";
import type { ShardState } from "../../log/shard-state.js";
import { type Evaluation, shardOrigin } from "../../operators/runtime/evaluation.js";
import { finalWatermarkOf, type Flow } from "../../operators/runtime/flow.js";
import type { StepResult } from "../../operators/runtime/step-runner.js";
import { type Node, nodesOfKind } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import type { ShardContext } from "../context.js";
import { stepsOf } from "../steps/stage-steps.js";
import type { Wire } from "../steps/step.js";
import { shardTimeAfter } from "../time/publish.js";
import { type BatchInput, BatchRun } from "./batch-run.js";
import type { SourceInput } from "./source-input.js";
import { checkStateSize } from "./state-size.js";

export interface Evaluated extends Pick<Head, "dueAtMs" | "idleDueAtMs" | "time"> {
  readonly batch: Batch;
}

/** Runs a stage's steps over one batch, in memory. Nothing that is committed changes. */
export async function evaluate(
  context: ShardContext,
  state: ShardState,
  input: BatchInput,
): Promise<Evaluated> {
  const { plan, stage, services } = context;
  const startedAtMs = services.clock.now();
  const run = new BatchRun(context, state, input);
  if (input.lost) reportLoss(input.lost, run);

  const flows = new Map<Wire, Flow>();
  let dueAtMs = Infinity;
  for (const step of stepsOf(plan, stage)) {
    const outcome = await step.run(
      step.inputs.map((wire) => flows.get(wire)),
      run,
    );
    for (const [wire, flow] of outcome.flows ?? []) flows.set(wire, flow);
    dueAtMs = Math.min(dueAtMs, outcome.dueAtMs ?? Infinity);
  }

  const { source, results } = run.made;
  const { batchTimeMs, throughSequenceNumber } = run.batch;
  const { manifest, news } = input;
  const outcome = { ...run.made, manifest, head: state.head, throughSequenceNumber, flows };
  return {
    batch: batchOf(run, state, startedAtMs),
    dueAtMs,
    // A shuffle shard's own hub says nothing of silence, so it goes by news instead.
    idleDueAtMs: source ? idleDueOf(plan, source, results, batchTimeMs) : Infinity,
    time: shardTimeAfter(context, { ...outcome, news: news?.news }),
  };
}

function batchOf(run: BatchRun, state: ShardState, startedAtMs: number): Batch {
  const { context, input, letters, made } = run;
  const overlays = [...run.overlays.values()];
  const changes = overlays.flatMap((overlay) => overlay.takeChanges() ?? []);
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
      events: input.events.length,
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
