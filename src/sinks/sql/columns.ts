import { OnceflowError } from "../../errors.js";
import type { SqlValue } from "./dialect.js";
import type { SqlSettings } from "./options.js";
import type { FieldRow } from "./prepared.js";

export interface ColumnRow {
  /** The row's place in its batch. */
  readonly index: number;
  readonly cells: ReadonlyMap<string, SqlValue>;
}

/** Matches fields to the columns that the table has now. */
export class ColumnMap {
  readonly #settings: SqlSettings;
  readonly #columns: ReadonlySet<string>;
  readonly #matched = new Map<string, string>();

  constructor(settings: SqlSettings, columns: readonly string[]) {
    this.#settings = settings;
    this.#columns = new Set(columns);
  }

  columnOf(field: string): string {
    const column = this.#matched.get(field) ?? this.#match(field);
    this.#matched.set(field, column);
    return column;
  }

  /** Undefined if two of the row's fields lead to one column. */
  cellsOf({ fields }: FieldRow): ColumnRow["cells"] | undefined {
    const names = [...(this.#settings.columns ?? fields).keys()];
    const cells = new Map(names.map((name) => [this.columnOf(name), fields.get(name)]));
    return cells.size === names.length ? cells : undefined;
  }

  /** A column that needs a value, and that the options leave out, would refuse every row. */
  checkIsWritten(column: string): void {
    const { columns, label } = this.#settings;
    if (columns === undefined || !this.#columns.has(column)) return;
    if ([...columns.keys()].some((field) => this.columnOf(field) === column)) return;
    throw new OnceflowError(
      "INVALID_SETTING",
      `the column "${column}" of the SQL table "${label}" needs a value, and sqlSink writes ` +
        "none. Add it to `columns`, or give it a default. The rows wait until then.",
    );
  }

  #match(field: string): string {
    const { columns, label } = this.#settings;
    const named = columns?.get(field);
    const names = named === undefined ? [field, snakeCase(field), field.toLowerCase()] : [named];
    const column = names.find((name) => this.#columns.has(name));
    if (column !== undefined) return column;
    const tried = [...new Set(names)].map((name) => JSON.stringify(name)).join(" or ");
    throw new OnceflowError(
      "INVALID_SETTING",
      `the SQL table "${label}" has no column ${tried}. Add the column, or use sqlSink's ` +
        `\`columns\` to map the field ${JSON.stringify(field)} or leave it out. ` +
        "The rows wait until then.",
    );
  }
}

function snakeCase(field: string): string {
  return field.replace(/(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])/g, "_").toLowerCase();
}
