import { deadLetterCodeOf, hasCode, messageOf, OnceflowError, Refusal } from "../../errors.js";
import type { Manifest } from "../../log/manifest.js";
import { shardLabel } from "../../log/paths.js";
import type { Batch, Head, SequenceRange } from "../../log/records.js";
import type { ShardState } from "../../log/shard-state.js";
import type { StepData } from "../../log/step-data.js";
import { type Evaluation, type Refused, shardOrigin } from "../../operators/runtime/evaluation.js";
import {
  atLeast,
  finalWatermarkOf,
  type Flow,
  union,
  withItems,
} from "../../operators/runtime/flow.js";
import { type StepResult, StepRunner } from "../../operators/runtime/step-runner.js";
import { type Node, nodesOfKind, type StatefulNode } from "../../pipeline/nodes.js";
import type { Plan } from "../../pipeline/plan.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import type { HubEvent } from "../../ports/hub.js";
import { kindOf } from "../../ports/sink.js";
import type { ShardContext } from "../context.js";
import { DeadLetterList } from "../dead-letters/letters.js";
import { engineState } from "./engine-steps.js";
import { prepareOutput } from "./prepare-output.js";
import { type ListedLetter, reentryOf, takeBack } from "../dead-letters/reentry.js";
import { readChunks } from "../shuffle/input.js";
import { packChunks } from "../shuffle/output.js";
import { readSource, type SourceInput } from "./source-input.js";
import { checkStateSize } from "./state-size.js";
import { shardTimeAfter } from "../time/publish.js";
import type { BatchNews } from "../time/weigh-news.js";

export interface BatchInput {
  readonly batch: Evaluation["batch"];
  readonly manifest: Manifest;
  /** The waiting events, then the new ones. */
  readonly events: readonly HubEvent[];
  readonly lost: SequenceRange | undefined;
  readonly acceptsLoss: boolean;
  /** When the hub confirmed that it holds nothing past these events, if it did. */
  readonly drainedAtMs: number | undefined;
  /** For a shuffle shard: how far its senders have come, beyond what their chunks say. */
  readonly news: BatchNews | undefined;
  readonly isEndOfInput: boolean;
  /** Dead letters to put back in. */
  readonly redriven: readonly ListedLetter[];
}

export interface Evaluated extends Pick<Head, "dueAtMs" | "idleDueAtMs" | "time"> {
  readonly batch: Batch;
}

/**
 * Runs a stage's steps over one batch, in memory, and changes nothing that is committed. Its
 * operators run ahead of the log, so it may be used again only if that batch is appended.
 */
export class Evaluator {
  readonly #context: ShardContext;
  readonly #state: ShardState;
  readonly #runners = new Map<StatefulNode, StepRunner>();

  constructor(context: ShardContext, state: ShardState) {
    this.#context = context;
    this.#state = state;
    const { nodes } = context.stage;
    for (const step of nodesOfKind(nodes, "stateful")) {
      const keepsLate = nodesOfKind(nodes, "late").some((late) => late.inputs[0] === step);
      const data = state.steps.get(step.name) as StepData;
      const followers = { keepsLate, feedsTime: timePathsOf(context.plan).feedsTime(step) };
      this.#runners.set(step, new StepRunner(step.name, step.definition, data, followers));
    }
  }

  async evaluate(input: BatchInput): Promise<Evaluated> {
    const context = this.#context;
    const { stage, services } = context;
    const startedAtMs = services.clock.now();
    const letters = new DeadLetterList();
    const evaluation = evaluationOf(context, input, letters);
    const inputState = engineState(this.#state, "$input");
    const shuffleState = engineState(this.#state, "$shuffle");
    if (input.lost) reportLoss(input.lost, evaluation);

    const { manifest, batch: info } = input;
    const shuffled =
      stage.kind === "shuffle"
        ? readChunks(context, manifest, inputState, input, evaluation, info.batchTimeMs)
        : undefined;
    const arrivals = [...(shuffled?.flows.values() ?? [])];
    const takenBack = await takeBack(context, inputState, input.redriven, evaluation);
    const withTakenBack = (node: Node, flow: Flow): Flow =>
      takenBack.has(node) ? withItems(flow, [...(takenBack.get(node) ?? []), ...flow.items]) : flow;
    const flows = new Map<Node, Flow>();
    const results = new Map<Node, StepResult>();
    const outputs: Batch["outputs"][number][] = [];
    const rowsBySink: [string, number][] = [];
    let source: SourceInput | undefined;

    for (const node of stage.nodes) {
      const given = node.inputs.map((from) => flows.get(from));
      for (const [{ step, port }, flow] of shuffled?.flows ?? [])
        if (step === node) given[port] = flow;
      given[0] &&= withTakenBack(node, given[0]);
      // Within a source's stage every input follows one partition, so none can be caught unawares.
      const inputs = withConcessions(given, (port) =>
        shuffled ? input.news?.forecast.concessionAt(node, port) : Infinity,
      );
      const first = inputs[0] as Flow;
      if (node.kind === "source") {
        const events = { startAtMs: this.#state.head.startAtMs, ...input };
        source = await readSource(node.source, inputState, events, evaluation);
        flows.set(node, withTakenBack(node, source.flow));
        arrivals.push(source.flow);
      } else if (node.kind === "transform") {
        flows.set(node, await node.transform(first, node.name, evaluation));
      } else if (node.kind === "union") {
        flows.set(node, union(inputs));
      } else if (node.kind === "stateful") {
        const result = (this.#runners.get(node) as StepRunner).run(inputs as Flow[], evaluation);
        results.set(node, result);
        flows.set(node, result.output);
      } else if (node.kind === "late") {
        flows.set(node, (results.get(node.inputs[0] as Node) as StepResult).late);
      } else if (first.items.length > 0) {
        const { payload, rows } = await prepareOutput(context, node, first.items, evaluation);
        if (payload) outputs.push({ sink: node.name, kind: kindOf(node.sink), payload });
        rowsBySink.push([node.name, rows]);
      }
    }

    const { head } = this.#state;
    const figures = recordFigures(arrivals, info.batchTimeMs);
    const departure = { manifest, head, flows, records: figures.records };
    const sent = packChunks(context, shuffleState, departure, evaluation);
    const steps = [...results.values()];
    const changes = [inputState.takeChanges(), shuffleState.takeChanges()]
      .concat(steps.map((step) => step.changes))
      .filter((stepChanges) => stepChanges !== undefined);
    const overlays = [inputState, shuffleState, ...[...this.#runners.values()].map((r) => r.state)];
    const watermarks =
      steps.length > 0 ? steps.map((s) => s.watermarkMs) : arrivals.map(finalWatermarkOf);
    const batch: Batch = {
      fromSequenceNumber: input.batch.fromSequenceNumber,
      ...(input.lost && { lost: input.lost }),
      changes,
      outputs,
      chunks: sent.chunks,
      ...(letters.count > 0 && { deadLetters: letters.toBytes() }),
      progress: {
        events: input.events.length,
        ...figures,
        rowsBySink,
        late: steps.reduce((sum, step) => sum + step.lateCount, 0),
        deadLetters: letters.count,
        stateBytes: checkStateSize(context, this.#state, overlays),
        watermarkMs: Math.min(...watermarks),
        evaluateMs: services.clock.now() - startedAtMs,
      },
    };
    const { throughSequenceNumber } = info;
    const news = input.news?.news;
    const outcome = { ...departure, throughSequenceNumber, news, source, shuffled, results, sent };
    return {
      batch,
      dueAtMs: Math.min(...steps.map((step) => step.dueAtMs)),
      // A shuffle shard's own hub says nothing of silence, so it goes by news instead.
      idleDueAtMs: source ? idleDueOf(context.plan, source, results, info.batchTimeMs) : Infinity,
      time: shardTimeAfter(context, outcome),
    };
  }
}

/** Lets a step or union that still has an active input go on without its silent ones. */
function withConcessions(
  inputs: (Flow | undefined)[],
  concessionAt: (port: number) => number | undefined,
): (Flow | undefined)[] {
  if (!inputs.some((flow) => flow && flow.idleSinceMs === undefined)) return inputs;
  return inputs.map((flow, port) => {
    const concededMs = flow?.idleSinceMs === undefined ? undefined : concessionAt(port);
    return flow && concededMs !== undefined ? atLeast(flow, concededMs) : flow;
  });
}

function evaluationOf(
  { plan, stage, services, address }: ShardContext,
  { batch, drainedAtMs, news }: BatchInput,
  letters: DeadLetterList,
): Evaluation {
  return {
    batch,
    services,
    seenUntilMs: stage.kind === "shuffle" ? news?.news.askedAtMs : drainedAtMs,
    refuse(step: string, refused: Refused, error: unknown): void {
      if (hasCode(error)) throw error;
      const code = deadLetterCodeOf(error);
      if (plan.settings.onError === "halt" && code !== "LATE" && code !== "DATA_LOSS") {
        throw new OnceflowError(
          "HALTED",
          `${shardLabel(address)}: step "${step}" refused ${refused.uid ?? "an event"} (${code}: ` +
            `${messageOf(error)}). Deploy code that takes it, or set onError: "dead-letter".`,
          { cause: error },
        );
      }
      letters.add(step, refused, code, error, reentryOf(plan, stage, step, refused, code));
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
