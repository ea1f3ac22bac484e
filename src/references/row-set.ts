import { clone } from "../values/clone.js";
import { Decimal } from "../values/decimal.js";

/**
 * The rows of one key, under `onDuplicate: "all"`. Each event may look through thousands, and a
 * copy of each would cost far more than the look, so those that can be are frozen and shared.
 */
export class RowSet {
  readonly #rows: unknown[] = [];
  /** The places of the rows that could still be changed, such as those with a Date. */
  readonly #unfrozen: number[] = [];

  add(row: unknown): this {
    if (!freeze(row)) this.#unfrozen.push(this.#rows.length);
    this.#rows.push(row);
    return this;
  }

  /** In an array of the caller's own. */
  lend(): unknown[] {
    const rows = this.#rows.slice();
    for (const index of this.#unfrozen) rows[index] = clone(rows[index]);
    return rows;
  }
}

/** False if some part of the value is of a kind that freezing does not protect. */
function freeze(value: unknown): boolean {
  if (typeof value !== "object" || value === null || value instanceof Decimal) return true;
  const prototype: unknown = Object.getPrototypeOf(value);
  const isPlain = Array.isArray(value) || prototype === Object.prototype || prototype === null;
  return isPlain && Object.values(Object.freeze(value)).every(freeze);
}
