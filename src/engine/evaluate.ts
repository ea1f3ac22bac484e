import { deadLetterCodeOf, hasCode, messageOf, OnceflowError, Refusal } from "../errors.js";
import type { Manifest } from "../log/manifest.js";
import { shardLabel } from "../log/paths.js";
import type { Batch, Head, SequenceRange } from "../log/records.js";
import type { ShardState } from "../log/shard-state.js";
import type { StepData } from "../log/step-data.js";
import { type Evaluation, type Refused, shardOrigin } from "../operators/evaluation.js";
import { finalWatermarkOf, type Flow, union, withItems } from "../operators/flow.js";
import { type StepResult, StepRunner } from "../operators/step-runner.js";
import { type Node, nodesOfKind, type StatefulNode } from "../pipeline/nodes.js";
import type { Channel, Plan } from "../pipeline/plan.js";
import type { HubEvent } from "../ports/hub.js";
import { kindOf } from "../ports/sink.js";
import type { ShardContext } from "./context.js";
import { DeadLetterList } from "./dead-letters.js";
import { engineState } from "./engine-steps.js";
import { prepareOutput } from "./prepare-output.js";
import { type ListedLetter, reentryOf, takeBack } from "./redrive.js";
import { readChunks } from "./shuffle-input.js";
import { packChunks } from "./shuffle-output.js";
import { readSource } from "./source-input.js";
import { checkStateSize } from "./state-size.js";

export interface BatchInput {
  readonly batch: Evaluation["batch"];
  readonly manifest: Manifest;
  /** The waiting events, then the new ones. */
  readonly events: readonly HubEvent[];
  readonly lost: SequenceRange | undefined;
  readonly acceptsLoss: boolean;
  /** When the hub confirmed that it holds nothing past these events, if it did. */
  readonly drainedAtMs: number | undefined;
  readonly isEndOfInput: boolean;
  /** Dead letters to put back in. */
  readonly redriven: readonly ListedLetter[];
}

export interface Evaluated extends Pick<Head, "dueAtMs" | "idleDueAtMs"> {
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
      this.#runners.set(step, new StepRunner(step.name, step.definition, data, keepsLate));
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

    const channels =
      stage.kind === "shuffle"
        ? readChunks(context, input.manifest, inputState, input, evaluation)
        : new Map<Channel, Flow>();
    const arrivals = [...channels.values()];
    const takenBack = await takeBack(context, inputState, input.redriven, evaluation);
    const withTakenBack = (node: Node, flow: Flow): Flow =>
      takenBack.has(node) ? withItems(flow, [...(takenBack.get(node) ?? []), ...flow.items]) : flow;
    const flows = new Map<Node, Flow>();
    const results = new Map<Node, StepResult>();
    const outputs: Batch["outputs"][number][] = [];
    const rowsBySink: [string, number][] = [];
    let sourceIdleAtMs = Infinity;

    for (const node of stage.nodes) {
      const inputs = node.inputs.map((from) => flows.get(from));
      for (const [{ step, port }, flow] of channels) if (step === node) inputs[port] = flow;
      inputs[0] &&= withTakenBack(node, inputs[0]);
      const first = inputs[0] as Flow;
      if (node.kind === "source") {
        const events = { startAtMs: this.#state.head.startAtMs, ...input };
        const { flow, idleAtMs } = await readSource(node.source, inputState, events, evaluation);
        flows.set(node, withTakenBack(node, flow));
        arrivals.push(flow);
        sourceIdleAtMs = idleAtMs;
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

    const sent = packChunks(context, input.manifest, shuffleState, flows, evaluation);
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
        ...recordFigures(arrivals, input.batch.batchTimeMs),
        rowsBySink,
        late: steps.reduce((sum, step) => sum + step.lateCount, 0),
        deadLetters: letters.count,
        stateBytes: checkStateSize(context, this.#state, overlays),
        watermarkMs: Math.min(...watermarks),
        evaluateMs: services.clock.now() - startedAtMs,
      },
    };
    const isAwaited = stage.outgoing.length > 0 || steps.some((step) => step.hasRowsToEmit);
    const idleDues = [...results].map(([step, result]) =>
      idleDueOf(context.plan, step, result, input.batch.batchTimeMs),
    );
    return {
      batch,
      dueAtMs: Math.min(sent.dueAtMs, ...steps.map((step) => step.dueAtMs)),
      idleDueAtMs: Math.min(isAwaited ? sourceIdleAtMs : Infinity, ...idleDues),
    };
  }
}

function evaluationOf(
  { plan, stage, services, address }: ShardContext,
  { batch, events, drainedAtMs }: BatchInput,
  letters: DeadLetterList,
): Evaluation {
  // A sender that woke before the last chunk was enqueued would have said so by now.
  const lastChunkAtMs = stage.kind === "shuffle" ? events.at(-1)?.enqueuedAtMs : undefined;
  return {
    batch,
    services,
    seenUntilMs: drainedAtMs ?? lastChunkAtMs,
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

/** An idle step that is still holding later steps back moves on once per idle timeout. */
function idleDueOf(plan: Plan, step: Node, { idleDueAtMs }: StepResult, nowMs: number): number {
  if (idleDueAtMs === Infinity) return Infinity;
  const isAfterStep = (node: Node): boolean =>
    node.inputs.some((input) => input === step || isAfterStep(input));
  if (!nodesOfKind(plan.nodes, "stateful").some(isAfterStep)) return idleDueAtMs;
  const timeouts = nodesOfKind(plan.nodes, "source").map(({ source }) => source.idleTimeoutMs);
  return Math.min(idleDueAtMs, nowMs + Math.min(...timeouts));
}
