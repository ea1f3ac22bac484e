// How the sinks see a stream that emits "changes".
import { invariant } from "../errors.js";
import type { RowIdentity, SinkRow } from "../ports/sink.js";
import { isoText } from "../speed/memo.js";
import { keyIdOf } from "../values/key.js";
import { toPlainJson } from "../values/plain-json.js";
import { escapeKey } from "./table/key-text.js";

type Row = SinkRow<unknown>;

export function changeOf({ isDelete }: Row): "upsert" | "delete" {
  return isDelete ? "delete" : "upsert";
}

/** Names the row's result among those of its stream. Readers store it, so it must never change. */
export function resultIdOf({ identity }: Row): string {
  invariant(identity !== undefined, "every change has an identity");
  const window = windowText(identity);
  return escapeKey((window ? `${window}|` : "") + keyIdOf(identity.key), identity.branch);
}

/** Both bounds, since sessions and windows of two sizes can share a start. */
export function windowText({ windowStartMs, windowEndMs }: RowIdentity): string | undefined {
  if (windowStartMs === undefined) return undefined;
  return `${isoText(windowStartMs)}|${isoText(windowEndMs ?? windowStartMs)}`;
}

/** The row is wrapped, so that none of its fields can pass for ours. */
export function changeJson(row: Row): string {
  const id = JSON.stringify(resultIdOf(row));
  return `{"change":"${changeOf(row)}","id":${id},"value":${toPlainJson(row.value)}}`;
}

/**
 * Adds a delete for each row that an update moves, and puts all deletes first, since one result
 * may take the place that another leaves. `placeOf` throws for a row that can have no place.
 */
export function withMovesAsDeletes<T>(
  rows: readonly SinkRow<T>[],
  placeOf: (row: SinkRow<T>) => string,
): SinkRow<T>[] {
  const placeIfAny = (row: SinkRow<T>): string | undefined => {
    try {
      return placeOf(row);
    } catch {
      // The sink refuses such a row when it comes to write it, or did when it was new.
      return undefined;
    }
  };
  const deletes = rows.flatMap((row) => {
    if (row.isDelete) return [row];
    if (!row.previous) return [];
    const { value, timeMs } = row.previous;
    const old = { value, timeMs, uid: row.uid, identity: row.identity, isDelete: true };
    const place = placeIfAny(old);
    return place === undefined || place === placeIfAny(row) ? [] : [old];
  });
  return [...deletes, ...rows.filter((row) => !row.isDelete)];
}

/**
 * A delete has the last value that was sent. If the sink refused that, an older row is still there,
 * so the delete must go out even so, with no value.
 */
export function orBareDelete<R>(row: SinkRow<unknown>, whole: () => R, bare: () => R): R {
  try {
    return whole();
  } catch (error) {
    if (!row.isDelete) throw error;
    return bare();
  }
}
