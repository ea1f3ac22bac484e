// Describes evaluations and deliveries for the search in suspicion.ts, and carries out its verdict.
import { OnceflowError, Refusal } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import type { BatchRecord } from "../../log/records.js";
import type { ShardState } from "../../log/shard-state.js";
import type { SetAside } from "../../operators/runtime/evaluation.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import type { BatchInput } from "../batch/batch-run.js";
import { engineState } from "../batch/engine-steps.js";
import type { ShardContext } from "../context.js";
import { recordsTakenOf } from "../shuffle/chunk-reader.js";
import { subjectAt } from "./subjects.js";
import type { Attempt } from "./suspicion.js";

export function evaluationAttempt(
  { stage }: ShardContext,
  state: ShardState,
  { batch, events }: BatchInput,
): Attempt {
  const common = {
    through: batch.throughSequenceNumber,
    statefulSteps: nodesOfKind(stage.nodes, "stateful").length,
  };
  const step = state.head.unfinished?.at(-1);
  if (step !== undefined)
    return {
      ...common,
      kind: "firing",
      subject: `what step "${step}" has due in batch ${batch.batchId}`,
    };
  const next = events[0]?.sequenceNumber;
  if (next === undefined) return { ...common, kind: "event", subject: `batch ${batch.batchId}` };
  const record =
    stage.kind === "source" ? undefined : recordsTakenOf(engineState(state, "$input"), next);
  return { ...common, kind: "event", subject: subjectAt({ sequenceNumber: next, record }) };
}

export function deliveryAttempt({ head }: BatchRecord): Attempt {
  const subject = `the delivery of batch ${head.batchId}`;
  return { kind: "delivery", subject, through: head.evaluatedThrough, statefulSteps: 0 };
}

export function migrationAttempt({ head }: ShardState): Attempt {
  const subject = `the migration after batch ${head.batchId}`;
  return { kind: "migration", subject, through: head.evaluatedThrough, statefulSteps: 0 };
}

export function deadlyMigration({ address }: ShardContext, deaths: number): OnceflowError {
  return new OnceflowError(
    "HALTED",
    `${shardLabel(address)}: the process died or froze ${deaths} times in a row while it brought ` +
      "the state in line with new code. Correct any migrate function and deploy again.",
  );
}

/** For a batch of one unit: whatever that is becomes a dead letter. */
export function settingAside({ head }: ShardState, deaths: number): SetAside {
  const reason = `the process died or froze ${deaths} times in a row, and in the end with only this in hand`;
  return {
    refusal: new Refusal("KILLS_PROCESS", reason),
    includes: () => true,
    firingsOf: head.unfinished?.at(-1),
  };
}

/** Undefined if no user code writes the batch, and the deaths must have had another cause. */
export function deadlyDelivery(
  { address }: ShardContext,
  { head, batch }: BatchRecord,
  deaths: number,
): OnceflowError | undefined {
  const own = batch.outputs.filter(({ kind }) => kind === "own" || kind === "foreach-batch");
  if (own.length === 0) return undefined;
  return new OnceflowError(
    "HALTED",
    `${shardLabel(address)}: the process died or froze ${deaths} times in a row while sink ` +
      `${own.map(({ sink }) => `"${sink}"`).join(" or ")} wrote batch ${head.batchId}. That is ` +
      "committed, so no row can be set aside. Deploy a sink that can take it, or discard the sink.",
  );
}
