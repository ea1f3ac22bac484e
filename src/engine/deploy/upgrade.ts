import { isDeepStrictEqual } from "node:util";
import { oldCellsName, ownerOfOldCells } from "../../log/old-cells.js";
import type { LogRecord, Upgrade } from "../../log/records.js";
import type { ShardLog } from "../../log/shard-log.js";
import type { ShardState } from "../../log/shard-state.js";
import type { StepChanges } from "../../log/step-data.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import { decimalsEncoded } from "../../values/storable.js";
import { isEngineStep } from "../batch/engine-steps.js";
import type { ShardContext } from "../context.js";
import { NO_OUTFLOW } from "../time/outflow.js";
import type { Deployed } from "./deployment.js";
import { nameNow } from "./former-names.js";
import { ledgerSuccessionOf } from "./ledger-succession.js";
import { migratePart } from "./migration.js";
import { shapeOf } from "./outline.js";
import { successionOf } from "./succession.js";

export function needsUpgrade(
  { stage }: ShardContext,
  { head, steps }: ShardState,
  deployed: Deployed,
): boolean {
  if (head.planVersion < deployed.planVersion) return true;
  if (head.recordNumber > 0) return [...steps.keys()].some(holdsOldCells);
  // Other code may have made this shard, and then lost the race to create the manifest.
  const stored = [...steps].filter(([name]) => !isEngineStep(name));
  const wanted = nodesOfKind(stage.nodes, "stateful");
  return !isDeepStrictEqual(
    new Map(stored.map(([name, { shape }]) => [name, shape])),
    new Map(wanted.map((step) => [step.name, shapeOf(step)])),
  );
}

/**
 * The next record that brings a shard's state in line with newly deployed code. Ask again for as
 * long as `needsUpgrade` is true. The results are logged, so recovery never calls `migrate`.
 */
export async function upgradeDraft(
  context: ShardContext,
  log: ShardLog,
  deployed: Deployed,
): Promise<{ readonly record: LogRecord }> {
  const { clock, random } = context.services;
  const decimalsBefore = decimalsEncoded();
  const upgrade = upgradeOf(context, log.state, deployed);
  if (decimalsEncoded() > decimalsBefore) await deployed.allow("decimals");
  if (upgrade.changes.some(({ step }) => holdsOldCells(step))) {
    await deployed.allow("migrations in parts");
  }
  const nowMs = clock.now();
  const { time, unfinished, planVersion } = log.state.head;
  const head = log.nextHead(nowMs, {
    // From the first record on, older code appends no more.
    planVersion: deployed.planVersion,
    // So the tick comes even to a quiet shard, to finish this and tell new steps of its watermark.
    dueAtMs: nowMs,
    // The marks were for the old code's steps.
    time: time && { ...time, marks: [], outflow: NO_OUTFLOW, receiver: null, hold: null },
    unfinished: unfinished?.flatMap(
      (name) => nameNow(context.plan, deployed, name, planVersion) ?? [],
    ),
  });
  return { record: { kind: "upgrade", head, token: random.token(), upgrade } };
}

function upgradeOf(context: ShardContext, state: ShardState, deployed: Deployed): Upgrade {
  const { plan } = context;
  const { discarded, steps } = successionOf(context, state, deployed);
  const moves: Move[] = [];
  const changes: StepChanges[] = [];
  let roomBytes = Math.min(context.limits.upgradeBytes, plan.settings.maxStepBytes);
  for (const [stored, now] of ledgerSuccessionOf(context, state, deployed)) {
    if (now === undefined) discarded.push(stored);
    else moves.push([stored, now]);
  }

  for (const [step, { own, oldCells }] of steps) {
    const shape = shapeOf(step);
    const watermarkMs = own?.data.watermarkMs ?? -Infinity;
    const unchanged = { step: step.name, watermarkMs, droppedBuckets: [], buckets: [] };
    const isUpToDate = own !== undefined && isDeepStrictEqual(own.data.shape, shape);
    if (isUpToDate) moves.push([own.name, step.name]);
    else changes.push({ ...unchanged, shape });

    for (const { name, data } of own && !isUpToDate ? [...oldCells, own] : oldCells) {
      const { written, deleted, bytes, isLast } = migratePart(plan, step, data, roomBytes);
      roomBytes -= bytes;
      if (written.length > 0) changes.push({ ...unchanged, buckets: written });
      if (isLast) {
        discarded.push(name);
        continue;
      }
      const setAside = oldCellsName(step.name, data.shape);
      moves.push([name, setAside]);
      changes.push({ ...unchanged, step: setAside, buckets: deleted });
    }
  }
  return { discarded, renamed: inSafeOrder(moves), changes };
}

function holdsOldCells(name: string): boolean {
  return ownerOfOldCells(name) !== undefined;
}

type Move = Upgrade["renamed"][number];

/** Renames are applied one by one, so if a name passes between steps, all go by way of spare ones. */
function inSafeOrder(moves: readonly Move[]): Move[] {
  const real = moves.filter(([from, to]) => from !== to);
  if (!real.some(([, to]) => real.some(([from]) => from === to))) return real;
  return [
    ...real.map(([from], index): Move => [from, `$spare/${index}`]),
    ...real.map(([, to], index): Move => [`$spare/${index}`, to]),
  ];
}
