import type { HubEvent } from "../ports/hub.js";
import type { BatchRecord, Head, LogRecord } from "./records.js";
import { applyChanges, emptyStep, type StepChanges, type StepData } from "./step-data.js";

/** All that a shard's records add up to. */
export interface ShardState {
  head: Head;
  waiting: HubEvent[];
  readonly steps: Map<string, StepData>;
}

/** Why the record cannot come next, if it cannot. Checked before writing and after reading. */
export function faultIn(record: LogRecord, { head, steps }: ShardState): string | undefined {
  const next = record.head;
  if (next.recordNumber !== head.recordNumber + 1) {
    return `record ${next.recordNumber} follows record ${head.recordNumber}`;
  }
  if (next.batchId !== head.batchId + (record.kind === "batch" ? 1 : 0)) {
    return `batch ${next.batchId} follows batch ${head.batchId}`;
  }
  if (next.position < head.position) return "the position goes back";
  if (next.planVersion < head.planVersion) return "the plan version goes back";
  if (record.kind !== "batch") return undefined;
  const { fromSequenceNumber, changes } = record.batch;
  const leastThrough = next.unfinished ? head.evaluatedThrough : next.position;
  const endsRight = next.evaluatedThrough >= leastThrough && next.evaluatedThrough <= next.position;
  if (fromSequenceNumber !== head.evaluatedThrough + 1 || !endsRight) {
    return `batch ${next.batchId} does not take the events that come next`;
  }
  const unknown = changes.find(({ step, shape }) => !shape && !steps.has(step));
  return unknown && `batch ${next.batchId} changes the unknown step "${unknown.step}"`;
}

/** This is all of recovery: it runs no user code. */
export function applyRecord(state: ShardState, record: LogRecord): void {
  const { steps } = state;
  state.head = record.head;
  if (record.kind === "received") {
    for (const event of record.events) state.waiting.push(event);
  } else if (record.kind === "batch") {
    state.waiting = waitingAfter(state.waiting, record);
    for (const changes of record.batch.changes) applyStepChanges(state, changes);
  } else if (record.kind === "upgrade") {
    for (const name of record.upgrade.discarded) steps.delete(name);
    for (const [from, to] of record.upgrade.renamed) {
      steps.set(to, steps.get(from) as StepData);
      steps.delete(from);
    }
    for (const changes of record.upgrade.changes) applyStepChanges(state, changes);
  }
}

/** The logged events that a batch leaves for the next. */
export function waitingAfter(
  before: readonly HubEvent[],
  { head, events }: BatchRecord,
): HubEvent[] {
  if (head.evaluatedThrough === head.position) return [];
  return [...before, ...events].filter(
    ({ sequenceNumber }) => sequenceNumber > head.evaluatedThrough,
  );
}

export function applyStepChanges({ steps }: ShardState, changes: StepChanges): void {
  if (changes.shape && !steps.has(changes.step)) steps.set(changes.step, emptyStep(changes.shape));
  applyChanges(steps.get(changes.step) as StepData, changes);
}

export function stateBytesOf({ steps }: ShardState): number {
  return [...steps.values()].reduce((sum, step) => sum + step.bytes, 0);
}
