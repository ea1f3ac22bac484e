import { invalidPipeline } from "../../errors.js";
import { type Decimal, isDecimal } from "../../values/decimal.js";
import { describeType } from "../../values/describe.js";
import { toPlainJson } from "../../values/plain-json.js";
import { asBuffer } from "../../values/storable.js";
import { fieldsOf, simplify } from "../fields.js";
import { type DecimalType, digitsOf, fitted, MAX_PRECISION, WIDE_DECIMAL } from "./decimal-type.js";

const TYPES = ["string", "number", "bigint", "boolean", "date", "bytes", "json"] as const;

/**
 * `json` takes any value, as JSON text. `bigint` is 64 bits, and also takes whole numbers. A type
 * such as `decimal(18,2)` takes a Decimal, number or bigint that it can hold without rounding.
 */
export type ColumnType = (typeof TYPES)[number] | DecimalType;

/** Names in order, each with its type if the user gave one. */
export type Columns = ReadonlyMap<string, ColumnType | undefined>;

/** Nested values are already JSON text. */
export type GridCell = string | number | bigint | Decimal | boolean | Date | Uint8Array | null;

/** Rows that use data as field names would otherwise make a file of rows × rows cells. */
const MAX_COLUMNS = 1000;

export function checkColumns(columns: unknown, where: string): Columns {
  const isList = Array.isArray(columns);
  const entries = isList
    ? columns.map((name: unknown) => [name, undefined])
    : (fieldsOf(columns) ?? []);
  const checked = new Map(entries as [string, ColumnType | undefined][]);
  const isValid = [...checked].every(
    ([name, type]) => typeof name === "string" && (isList || isColumnType(type)),
  );
  const { size } = checked;
  if (isValid && size === entries.length && size > 0 && size <= MAX_COLUMNS) return checked;
  throw invalidPipeline(
    where,
    `give a list of 1 to ${MAX_COLUMNS} different field names, or an object that gives each a ` +
      `type: ${TYPES.join(", ")}, or decimal(precision,scale) with up to ${MAX_PRECISION} digits.`,
  );
}

function isColumnType(type: unknown): boolean {
  return TYPES.some((known) => known === type) || digitsOf(type) !== undefined;
}

/** One file's rows, as cells under column names. */
export class Grid {
  readonly rows: ReadonlyMap<string, GridCell>[] = [];
  readonly #declared: Columns | undefined;
  readonly #found = new Map<string, undefined>();

  constructor(declared: Columns | undefined) {
    this.#declared = declared;
  }

  /** There is always one, since neither format can have none. */
  get columns(): Columns {
    return this.#declared ?? (this.#found.size > 0 ? this.#found : new Map([["value", undefined]]));
  }

  /** Throws if the row cannot be written, and then keeps nothing of it. */
  add(row: unknown): void {
    const cells = new Map<string, GridCell>();
    for (const [name, value] of fieldsOf(row) ?? [["value", row] as const]) {
      if (this.#declared && !this.#declared.has(name)) continue;
      cells.set(name, cellOf(name, simplify(value), this.#declared?.get(name)));
    }
    const added = [...cells.keys()].filter((name) => !this.#found.has(name));
    if (this.#found.size + added.length > MAX_COLUMNS) {
      throw new Error(`the row would take its file past ${MAX_COLUMNS} columns. Set \`columns\``);
    }
    for (const name of added) this.#found.set(name, undefined);
    this.rows.push(cells);
  }
}

/** A bigint beyond 64 bits counts as text. */
export function typeOf(cell: NonNullable<GridCell>): ColumnType {
  if (cell instanceof Date) return "date";
  if (cell instanceof Uint8Array) return "bytes";
  if (isDecimal(cell)) return WIDE_DECIMAL;
  if (typeof cell === "bigint" && BigInt.asIntN(64, cell) !== cell) return "string";
  return typeof cell as ColumnType;
}

export function textOf(cell: NonNullable<GridCell>): string {
  if (cell instanceof Date) return cell.toISOString();
  return cell instanceof Uint8Array ? asBuffer(cell).toString("base64") : String(cell);
}

function cellOf(name: string, value: unknown, type: ColumnType | undefined): GridCell {
  // These are left out of JSON Lines too, or are null there.
  if (value == null || typeof value === "function" || typeof value === "symbol") return null;
  if (value instanceof Date && Number.isNaN(value.getTime())) return null;
  const isNested =
    typeof value === "object" &&
    !(value instanceof Date || value instanceof Uint8Array || isDecimal(value));
  if (type === "json" || (isNested && type === undefined)) return toPlainJson(value);
  if (type === "bigint" && Number.isSafeInteger(value)) return BigInt(value as number);
  const cell = value as NonNullable<GridCell>;
  const typed = type === undefined ? cell : asType(cell, type);
  if (typed !== undefined) return typed;
  throw new Error(
    `the field ${JSON.stringify(name)} holds ${describeType(value)} that its "${type}" column cannot take`,
  );
}

/** Undefined if the column cannot hold the cell exactly. */
function asType(cell: NonNullable<GridCell>, type: ColumnType): GridCell | undefined {
  const digits = digitsOf(type);
  if (digits) return fitted(cell, digits);
  if (!isDecimal(cell)) return typeOf(cell) === type ? cell : undefined;
  if (type === "string") return cell.toString();
  const { units, scale } = cell.trim();
  return scale === 0 && typeOf(units) === type ? units : undefined;
}
