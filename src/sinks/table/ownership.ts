import type { BatchInfo, RefusedRow } from "../../ports/sink.js";
import type { Cell, StoredRow, TableRow } from "../../ports/table-store.js";
import { OWN_COLUMNS } from "./column-names.js";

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
}

export type Verdict = "replace" | "keep" | Pick<RefusedRow, "code" | "reason">;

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
  return { etag, version: isOwned ? { owner, generation, batchId } : undefined };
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
  if (pipelineOf(theirs) !== pipelineOf(ours)) {
    return clash(ours, theirs, "Give each pipeline its own table or its own keys");
  }
  if (theirs.generation !== ours.generation) {
    return theirs.generation < ours.generation ? "replace" : "keep";
  }
  if (theirs.owner !== ours.owner) {
    return clash(
      ours,
      theirs,
      "Each row's keys must come from one partition: use keyBy without `partitioned: true`, " +
        "or choose keys that differ between partitions",
    );
  }
  return theirs.batchId < ours.batchId ? "replace" : "keep";
}

function pipelineOf({ owner }: Version): string | undefined {
  return owner.split("/", 1)[0];
}

function clash(ours: Version, theirs: Version, advice: string): Verdict {
  const reason = `the table row belongs to ${theirs.owner}, so ${ours.owner} cannot write it. ${advice}`;
  return { code: "KEY_IN_TWO_PARTITIONS", reason };
}
