import type { BatchInfo, RefusedRow } from "../../ports/sink.js";
import type { Cell, StoredRow, TableRow } from "../../ports/table-store.js";
import { onePartitionAdvice } from "../holders.js";
import { valueOf } from "./cells.js";
import { OWN_COLUMNS } from "./column-names.js";
import type { PendingRow } from "./prepared.js";

/** Who wrote a keyed row, and in which batch. The sink's name is no part of it: it can change. */
export interface Version {
  /** `<pipeline>/<stage>/<partition>`. A pipeline's name has no slash. */
  readonly owner: string;
  readonly generation: number;
  readonly batchId: number;
}

/** A row as last seen. One that no pipeline wrote has no version. */
export interface Sighting {
  readonly etag: string;
  readonly version: Version | undefined;
  /** Only if a stream of changes wrote it. */
  readonly marks?: ChangeMarks | undefined;
  /** Only if it was just read. */
  readonly cells?: TableRow["cells"];
}

interface ChangeMarks {
  readonly isDeleted: boolean;
  readonly result: string | undefined;
  readonly writers: string | undefined;
  readonly hasHidden: boolean;
}

type Objection = Pick<RefusedRow, "code" | "reason">;
export type Verdict = "replace" | "keep" | Objection;

export interface Decision {
  /** What to write in the row's place, if anything. */
  readonly cells?: TableRow["cells"];
  readonly refused?: readonly RefusedRow[];
}

/** Decides about a row, given what is in its place. Undefined if it must see that row's cells. */
export type Rule = (row: PendingRow, sighting: Sighting | undefined) => Decision | undefined;

/** For streams that delete nothing. */
export function upsertRule(ours: Version): Rule {
  const stamp = versionCells(ours);
  return (row, sighting) => {
    const verdict = sighting ? judge(ours, sighting.version) : "replace";
    if (verdict === "replace") return { cells: stamped(row.cells, stamp) };
    return verdict === "keep" ? {} : { refused: [refusalOf(row, verdict)] };
  };
}

export function refusalOf(
  { uid, partitionKey, rowKey, cells }: PendingRow,
  why: Objection,
): RefusedRow {
  const isDelete = cells[OWN_COLUMNS.deleted] === true;
  return { uid, ...why, value: isDelete ? { delete: { partitionKey, rowKey } } : valueOf(cells) };
}

export function versionOf({ pipeline, stage, partition, generation, batchId }: BatchInfo): Version {
  return { owner: `${pipeline}/${stage}/${partition}`, generation, batchId };
}

export function versionCells({ owner, generation, batchId }: Version): Record<string, Cell> {
  return {
    [OWN_COLUMNS.owner]: owner,
    [OWN_COLUMNS.generation]: BigInt(generation),
    [OWN_COLUMNS.batchId]: BigInt(batchId),
  };
}

/** Spreading two objects into one is several times slower. */
export function stamped(cells: TableRow["cells"], stamp: TableRow["cells"]): TableRow["cells"] {
  return Object.assign({}, cells, stamp);
}

export function sightingOf({ etag, cells }: StoredRow): Sighting {
  const owner = cells[OWN_COLUMNS.owner];
  const generation = Number(cells[OWN_COLUMNS.generation]);
  const batchId = Number(cells[OWN_COLUMNS.batchId]);
  const isOwned = typeof owner === "string" && Number.isInteger(generation + batchId);
  const version = isOwned ? { owner, generation, batchId } : undefined;
  return { etag, version, marks: marksOf(cells), cells };
}

function marksOf(cells: TableRow["cells"]): ChangeMarks | undefined {
  const isDeleted = cells[OWN_COLUMNS.deleted];
  if (typeof isDeleted !== "boolean") return undefined;
  return {
    isDeleted,
    result: cells[OWN_COLUMNS.result] as string | undefined,
    writers: cells[OWN_COLUMNS.writers] as string | undefined,
    hasHidden: OWN_COLUMNS.hidden in cells,
  };
}

/** What to do about a row that is already in the table. */
export function judge(ours: Version, theirs: Version | undefined): Verdict {
  // Overwriting would destroy the only copy of someone's data. A dead letter keeps ours.
  if (!theirs) {
    return {
      code: "ROW_REFUSED",
      reason:
        "the table has a row with these keys that no pipeline owns. " +
        "Delete that row, or choose other keys or another table",
    };
  }
  if (!isSamePipeline(ours, theirs)) {
    return clash(ours.owner, theirs.owner, "Give each pipeline its own table or its own keys");
  }
  if (theirs.generation !== ours.generation) {
    return theirs.generation < ours.generation ? "replace" : "keep";
  }
  if (theirs.owner !== ours.owner) return splitKey(ours.owner, theirs.owner);
  return theirs.batchId < ours.batchId ? "replace" : "keep";
}

export function isSamePipeline(ours: Version, theirs: Version): boolean {
  return ours.owner.split("/", 1)[0] === theirs.owner.split("/", 1)[0];
}

export function splitKey(ours: string, theirs: string): Objection {
  return clash(ours, theirs, onePartitionAdvice("tableSink"));
}

function clash(ours: string, theirs: string, advice: string): Objection {
  const reason = `the table row belongs to ${theirs}, so ${ours} cannot write it. ${advice}`;
  return { code: "KEY_IN_TWO_PARTITIONS", reason };
}
