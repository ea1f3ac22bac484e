import { isDeepStrictEqual } from "node:util";
import type { PipelineContext } from "../../../engine/context.js";
import { shapeOf } from "../../../engine/deploy/outline.js";
import { heldFor, storedFor } from "../../../engine/inspect/stored-for.js";
import { hashedPartitionOf, isPlacedByHash } from "../../../engine/inspect/key-home.js";
import { countEntries, entriesOf, type StateEntry } from "../../../engine/inspect/step-views.js";
import { OnceflowError } from "../../../errors.js";
import { type Manifest, stageIn } from "../../../log/manifest.js";
import { shardName } from "../../../log/paths.js";
import type { StepData } from "../../../log/step-data.js";
import { ledgerName } from "../../../pipeline/ledgers.js";
import { nodesOfKind, type StatefulNode } from "../../../pipeline/nodes.js";
import { keyIdsFor, lookalikeOf } from "./key-text.js";
import { deployedManifest, loadShard, shardsIn } from "../../../engine/repair/shards.js";

export interface StepSummary {
  readonly step: string;
  readonly stage: string;
  readonly kind: string;
  entries: number;
  bytes: number;
}

export interface StateQuery {
  readonly step: string;
  /** As typed. Without it, every key matches. */
  readonly key?: string | undefined;
  readonly limit: number;
}

export interface StateRows {
  readonly rows: { readonly shard: string; readonly row: object }[];
  hasMore: boolean;
  /** A key that does have state, and differs from the one asked for only in its type. */
  lookalike?: string | undefined;
}

/** Shards are loaded one at a time, since each may be as large as `maxStateBytes`. */
export async function summarizeState(context: PipelineContext): Promise<StepSummary[]> {
  const manifest = await deployedManifest(context);
  const steps = manifest.plan.steps.map(({ name: step, stage, shape }): StepSummary => {
    return { step, stage, kind: shape.layout, entries: 0, bytes: 0 };
  });
  for (const shard of shardsIn(context, manifest)) {
    const here = steps.filter(({ stage }) => stage === shard.stage);
    if (here.length === 0) continue;
    const { state } = await loadShard(context, shard);
    // A ledger is in the stage of each step that feeds it, and has state only once it has a row.
    for (const outline of manifest.plan.ledgers ?? []) {
      const ledger = ledgerSummary(outline, shard.stage);
      const isListed = here.some(({ step }) => step === ledger.step);
      if (isListed || heldFor(manifest, state, ledger.step).length === 0) continue;
      steps.push(ledger);
      here.push(ledger);
    }
    for (const summary of here) {
      for (const data of storedFor(context.plan, manifest, state, summary.step)) {
        summary.bytes += data.bytes;
        summary.entries += countEntries(data);
      }
    }
  }
  return steps;
}

/** What a step or sink that takes changes has been sent. It counts towards `maxStateBytes`. */
function ledgerSummary(
  ledger: NonNullable<Manifest["plan"]["ledgers"]>[number],
  stage: string,
): StepSummary {
  const kind = `the rows sent to "${ledger.consumer}"`;
  return { step: ledgerName(ledger), stage, kind, entries: 0, bytes: 0 };
}

export async function findState(context: PipelineContext, query: StateQuery): Promise<StateRows> {
  const { plan } = context;
  const manifest = await deployedManifest(context);
  const stage = manifest.plan.steps.find(({ name }) => name === query.step)?.stage;
  const ledger = manifest.plan.ledgers?.find((outline) => ledgerName(outline) === query.step);
  if (ledger !== undefined) {
    const makers = ledger.makers.map((name) => `"${name}"`).join(" and ");
    const problem = `${query.step} only remembers the rows that "${ledger.consumer}" was sent`;
    throw new OnceflowError("INVALID_INPUT", `${problem}. Look in ${makers}.`);
  }
  if (stage === undefined) {
    const names = manifest.plan.steps.map(({ name }) => `"${name}"`).join(", ") || "none";
    const problem = `pipeline "${plan.name}" has no stateful step "${query.step}"`;
    throw new OnceflowError("INVALID_INPUT", `${problem}. It has ${names}.`);
  }
  const node = nodesOfKind(plan.nodes, "stateful").find(({ name }) => name === query.step);
  const wanted = query.key === undefined ? undefined : keyIdsFor(query.key);
  const lookalike = query.key === undefined ? undefined : lookalikeOf(query.key);
  const alike = lookalike === undefined ? [] : keyIdsFor(lookalike);

  let shards = shardsIn(context, manifest, stage);
  if (wanted && isPlacedByHash(plan, node, stage)) {
    const homes = [...wanted, ...alike].map((id) =>
      hashedPartitionOf(stageIn(manifest, stage), id),
    );
    shards = shards.filter(({ partition }) => homes.includes(partition));
  }
  const found: StateRows = { rows: [], hasMore: false };
  for (const shard of shards) {
    const { state } = await loadShard(context, shard);
    for (const cell of cellsIn(storedFor(plan, manifest, state, query.step), node)) {
      if (alike.includes(cell.keyId)) found.lookalike = lookalike;
      if (wanted && !wanted.includes(cell.keyId)) continue;
      if (found.rows.length === query.limit) return { ...found, hasMore: true };
      found.rows.push({ shard: shardName(shard), row: cell.row() });
    }
  }
  return found;
}

function* cellsIn(stored: StepData[], node: StatefulNode | undefined): Generator<StateEntry> {
  for (const data of stored) {
    const fits = node !== undefined && isDeepStrictEqual(shapeOf(node), data.shape);
    yield* entriesOf(data, fits ? node.definition : undefined);
  }
}
