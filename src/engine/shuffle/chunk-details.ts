// What only some pipelines' records have. A chunk that holds any of it is of version 4.
import type { Item } from "../../operators/runtime/item.js";
import { fromNumberColumn, type NumberColumn, toNumberColumn } from "../../values/number-column.js";

/** A column is left out if it would say nothing. */
export interface Details {
  readonly finerNs?: NumberColumn;
  /** The places of the records that a change feed marked as deletes. */
  readonly deleteEvents?: number[];
  /** For a ledger's records: the id of the row that each sets or deletes. */
  readonly rowIds?: (string | null)[];
  readonly deletes?: number[];
}

export function hasDetails(item: Item): boolean {
  return item.finerNs !== 0 || item.isDeleteEvent || item.change !== undefined;
}

export function detailsOf(items: readonly Item[]): Details {
  const placesOf = (isMeant: (item: Item) => unknown): number[] =>
    items.flatMap((item, index) => (isMeant(item) ? index : []));
  return {
    ...(items.some(({ finerNs }) => finerNs !== 0) && {
      finerNs: toNumberColumn(Float64Array.from(items, ({ finerNs }) => finerNs)),
    }),
    ...(items.some((item) => item.isDeleteEvent) && {
      deleteEvents: placesOf((item) => item.isDeleteEvent),
    }),
    ...(items.some(({ change }) => change) && {
      rowIds: items.map(({ change }) => change?.id ?? null),
      deletes: placesOf(({ change }) => change?.isDelete),
    }),
  };
}

export function restoreDetails(items: readonly Item[], details: Details): void {
  const { finerNs, deleteEvents = [], rowIds = [] } = details;
  if (finerNs) {
    fromNumberColumn(finerNs, items.length).forEach(
      (ns, index) => (items[index]!.finerNs = ns | 0),
    );
  }
  for (const index of deleteEvents) items[index]!.isDeleteEvent = true;
  const deletes = new Set(details.deletes);
  rowIds.forEach((id, index) => {
    if (id !== null) items[index]!.change = { id, isDelete: deletes.has(index) };
  });
}
