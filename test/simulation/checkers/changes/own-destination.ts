import type { Count } from "../../coverage.js";
import type { Change, GroupRow } from "../../workload.js";
import { miscounted } from "../fates.js";

/** The rows that a user's own sink keeps. Each change must follow from what it was sent before. */
export class OwnDestination {
  readonly #generations = new Map<number, Map<string, GroupRow>>();

  constructor(private readonly count: Count) {}

  /** Call once for each batch, in its shard's order. */
  take(generation: number, changes: readonly Change[]): void {
    const rows = this.rowsOf(generation);
    const ids = changes.map(({ id }) => id);
    if (new Set(ids).size < ids.length) miscounted(`a batch changes a result twice: ${ids}`);
    changes.forEach(({ id, isDelete, value, previous }, index) => {
      const held = JSON.stringify(rows.get(id) ?? null);
      const named = JSON.stringify(isDelete ? value : previous);
      if (named !== held) {
        miscounted(`${id} ${isDelete ? "deletes" : "replaces"} ${named}, and ${held} was sent`);
      }
      if (!isDelete) return void rows.set(id, value);
      if (changes[index - 1]?.isDelete === false) miscounted(`${id} is deleted after an update`);
      rows.delete(id);
      this.count("delete taken by a user's sink");
    });
  }

  rowsOf(generation: number): Map<string, GroupRow> {
    const rows = this.#generations.get(generation) ?? new Map<string, GroupRow>();
    this.#generations.set(generation, rows);
    return rows;
  }
}
