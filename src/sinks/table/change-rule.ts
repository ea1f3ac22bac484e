// What a batch of changes makes of one stored row. A deleted row stays as a tombstone, since a
// paused writer could otherwise create it again.
import type { RefusedRow } from "../../ports/sink.js";
import type { Cell, TableRow } from "../../ports/table-store.js";
import { decodeValue, encodeValue } from "../../values/storable.js";
import { type Holder, MAX_HIDDEN_ROWS, rivalOf, UNKNOWN_RESULT, without } from "../holders.js";
import { OWN_COLUMNS } from "./column-names.js";
import { problemWithRow } from "./limits.js";
import { isSamePipeline, judge, refusalOf, splitKey, versionCells } from "./ownership.js";
import type { Decision, Rule, Sighting, Version } from "./ownership.js";
import { type PendingRow, stepsOf } from "./prepared.js";

type Cells = TableRow["cells"];

/** The cache keeps no row's data. These stand for it. */
const UNREAD: Cells = {};

const MARK_COLUMNS: readonly string[] = (
  ["owner", "generation", "batchId", "deleted", "result", "writers", "hidden"] as const
).map((name) => OWN_COLUMNS[name]);

interface KeyState {
  readonly holders: readonly Holder<Cells>[];
  /** The last batch of each shard that has written here. It fences that shard's late writes. */
  readonly writers: Map<string, number>;
}

export function changeRule(ours: Version, onCrowd: () => void): Rule {
  return (row, sighting) => {
    const steps = stepsOf(row);
    const theirs = sighting?.version;
    const isOurRun = theirs?.generation === ours.generation && isSamePipeline(ours, theirs);
    if (sighting && !isOurRun) {
      const verdict = judge(ours, theirs);
      if (verdict === "keep") return {};
      if (verdict !== "replace") return { refused: steps.map((step) => refusalOf(step, verdict)) };
    }
    if (isOurRun && sighting?.marks?.hasHidden && !sighting.cells) return undefined;
    const state = isOurRun ? stateOf(sighting as Sighting, theirs) : undefined;
    return decide(row, ours, state ?? { holders: [], writers: new Map() }, onCrowd);
  };
}

function decide(
  row: PendingRow,
  ours: Version,
  { holders, writers }: KeyState,
  onCrowd: () => void,
): Decision | undefined {
  const { owner, batchId } = ours;
  const lastBatchId = writers.get(owner) ?? -Infinity;
  if (lastBatchId > batchId) return {};
  const steps = stepsOf(row);
  const refused: RefusedRow[] = [];
  for (const step of steps) {
    const result = step.cells[OWN_COLUMNS.result] as string;
    const isDelete = step.cells[OWN_COLUMNS.deleted] === true;
    const rival = isDelete ? undefined : rivalOf(holders, owner, result);
    if (rival !== undefined) {
      refused.push(refusalOf(step, splitKey(owner, rival)));
      continue;
    }
    holders = without(holders, owner, result);
    if (!isDelete) holders = [...holders, [owner, result, step.cells]];
  }
  if (lastBatchId === batchId || refused.length === steps.length) return { refused };
  if (holders.some(([, , cells]) => cells === UNREAD)) return undefined;

  writers.set(owner, batchId);
  for (let kept = holders.slice(-MAX_HIDDEN_ROWS - 1); ; kept = kept.slice(1)) {
    const cells = cellsFor({ holders: kept, writers }, ours);
    if (kept.length > 1 && problemWithRow({ ...row, cells })) continue;
    if (kept.length < holders.length) onCrowd();
    return { cells, refused };
  }
}

function stateOf({ marks, cells }: Sighting, { owner, batchId }: Version): KeyState {
  const others = JSON.parse(marks?.writers ?? "[]") as [string, number][];
  const writers = new Map([...others, [owner, batchId]]);
  if (marks?.isDeleted) return { holders: [], writers };
  const text = cells?.[OWN_COLUMNS.hidden];
  const hidden = typeof text === "string" ? (decodeValue(text) as Holder<Cells>[]) : [];
  return {
    holders: [...hidden, [owner, marks?.result ?? UNKNOWN_RESULT, cells ?? UNREAD]],
    writers,
  };
}

function cellsFor({ holders, writers }: KeyState, ours: Version): Cells {
  const [owner = ours.owner, result, shown] = holders.at(-1) ?? [];
  const version = { owner, generation: ours.generation, batchId: writers.get(owner) as number };
  const cells = Object.assign(dataOf(shown ?? {}), versionCells(version));
  cells[OWN_COLUMNS.deleted] = shown === undefined;
  if (result) cells[OWN_COLUMNS.result] = result;
  if (writers.size > 1) {
    cells[OWN_COLUMNS.writers] = JSON.stringify([...writers].filter(([other]) => other !== owner));
  }
  if (holders.length > 1) {
    const hidden = holders.slice(0, -1).map(([shard, id, row]) => [shard, id, dataOf(row)]);
    cells[OWN_COLUMNS.hidden] = encodeValue(hidden, "a hidden row");
  }
  return cells;
}

function dataOf(cells: Cells): Record<string, Cell> {
  const data: Record<string, Cell> = {};
  for (const name in cells) if (!MARK_COLUMNS.includes(name)) data[name] = cells[name] as Cell;
  return data;
}
