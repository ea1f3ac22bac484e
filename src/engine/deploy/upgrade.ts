import { isDeepStrictEqual } from "node:util";
import { hasCode, messageOf } from "../../errors.js";
import type { LogRecord, Upgrade } from "../../log/records.js";
import type { ShardLog } from "../../log/shard-log.js";
import type { ShardState } from "../../log/shard-state.js";
import type { Cells, StepChanges, StepData } from "../../log/step-data.js";
import { nodesOfKind, type StatefulNode } from "../../pipeline/nodes.js";
import { decodeValue, encodeValue } from "../../values/storable.js";
import type { ShardContext } from "../context.js";
import type { Deployed } from "./deployment.js";
import { isEngineStep } from "../batch/engine-steps.js";
import { NO_OUTFLOW } from "../time/outflow.js";
import { planChanged, shapeOf, successorOf } from "./outline.js";

export function needsUpgrade(
  { stage }: ShardContext,
  state: ShardState,
  deployed: Deployed,
): boolean {
  const { planVersion, recordNumber } = state.head;
  if (recordNumber > 0 || planVersion < deployed.planVersion)
    return planVersion < deployed.planVersion;
  // Other code may have made this shard, and then lost the race to create the manifest.
  const stored = [...state.steps].filter(([name]) => !isEngineStep(name));
  const wanted = nodesOfKind(stage.nodes, "stateful");
  return !isDeepStrictEqual(
    new Map(stored.map(([name, { shape }]) => [name, shape])),
    new Map(wanted.map((step) => [step.name, shapeOf(step)])),
  );
}

/** The next record of an upgrade. Ask again for as long as `needsUpgrade` is true. */
export function upgradeDraft(
  context: ShardContext,
  log: ShardLog,
  deployed: Deployed,
): { readonly record: LogRecord } {
  const { clock, random } = context.services;
  const upgrade = upgradeOf(context, log.state);
  // A batch follows even on a quiet shard, so that new steps hear of its watermark.
  const nowMs = clock.now();
  const { time } = log.state.head;
  const head = log.nextHead(nowMs, {
    planVersion: deployed.planVersion,
    dueAtMs: nowMs,
    // The marks were for the old code's steps.
    time: time && { ...time, marks: [], outflow: NO_OUTFLOW, receiver: null, hold: null },
  });
  return { record: { kind: "upgrade", head, token: random.token(), upgrade } };
}

/**
 * Brings a shard's state in line with newly deployed code. The result is logged, so `migrate`
 * takes effect exactly once and recovery never calls it.
 */
export function upgradeOf({ plan, stage }: ShardContext, state: ShardState): Upgrade {
  const discarded: string[] = [];
  const renamed: [string, string][] = [];
  const changes: StepChanges[] = [];
  const unclaimed = new Set(nodesOfKind(stage.nodes, "stateful"));

  for (const [name, data] of state.steps) {
    if (isEngineStep(name)) continue;
    // Before the first record there is nothing to keep.
    const step = state.head.recordNumber === 0 ? undefined : successorOf(plan, name, data.shape);
    if (step === undefined) {
      discarded.push(name);
      continue;
    }
    if (!unclaimed.delete(step)) {
      throw planChanged(plan, `the state of "${name}" has no place in ${stage.name}. Discard it.`);
    }
    if (step.name !== name) renamed.push([name, step.name]);
    if (step.version === data.shape.version) continue;
    try {
      changes.push(changesFor(step, data.watermarkMs, migratedBuckets(step, data)));
    } catch (error) {
      if (hasCode(error)) throw error;
      const problem = `migrate of step "${step.name}" failed: ${messageOf(error)}`;
      throw planChanged(plan, `${problem}. Correct it and deploy again.`);
    }
  }
  for (const step of unclaimed) changes.push(changesFor(step, -Infinity, []));
  return { discarded, renamed, changes };
}

function changesFor(
  step: StatefulNode,
  watermarkMs: number,
  buckets: StepChanges["buckets"],
): StepChanges {
  return { step: step.name, shape: shapeOf(step), watermarkMs, droppedBuckets: [], buckets };
}

function migratedBuckets(step: StatefulNode, { buckets, shape }: StepData): [string, Cells][] {
  const migrate = (stored: unknown, side?: string): unknown => {
    const migrated = step.migrate?.(stored as never, shape.version, side as never);
    // A forgotten `return` would otherwise wipe every key.
    if (migrated === undefined && stored !== undefined) throw new Error("it returned nothing");
    return migrated;
  };
  return [...buckets].map(([bucket, cells]) => [
    bucket,
    [...cells].flatMap(([key, text]) => {
      const value = step.definition.migrateCell({
        bucket,
        value: decodeValue(text),
        shape,
        migrate,
      });
      return [key, encodeValue(value, `the migrated state of step "${step.name}"`)];
    }),
  ]);
}
