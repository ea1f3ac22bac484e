import { gzipSync } from "node:zlib";
import type { BasicType, SchemaElement } from "hyparquet-writer";
import { OnceflowError } from "../../errors.js";
import { digitsOf, fitted, WIDE_DECIMAL, type DecimalType, type Digits } from "./decimal-type.js";
import { textOf, typeOf, type ColumnType, type Grid, type GridCell } from "./grid.js";

/** A type follows from a value's kind, never its size, so 1 in one file and 1.5 in another agree. */
const PARQUET_TYPES: Readonly<Record<Exclude<ColumnType, DecimalType>, BasicType>> = {
  string: "STRING",
  number: "DOUBLE",
  bigint: "INT64",
  boolean: "BOOLEAN",
  date: "TIMESTAMP",
  bytes: "BYTE_ARRAY",
  json: "STRING",
};

const DECIMAL_BYTES = 16;

interface Column {
  readonly name: string;
  readonly type: BasicType;
  readonly data: unknown[];
  /** For a decimal column, whose data is whole units. The writer has no basic type for those. */
  readonly digits?: Digits;
}

export async function parquetOf(grid: Grid, gzip: boolean): Promise<Uint8Array> {
  const { parquetWriteBuffer, schemaFromColumnData } = await import("hyparquet-writer").catch(
    (cause: unknown) => {
      throw new OnceflowError(
        "MISSING_DEPENDENCY",
        'blobSink with format: "parquet" needs a package. Run `npm install hyparquet-writer`.',
        { cause },
      );
    },
  );
  const compression = gzip ? ({ codec: "GZIP", compressors: { GZIP: gzipSync } } as const) : {};
  const columns = columnsOf(grid);
  // The schema's first element is its root.
  const schema = schemaFromColumnData({ columnData: columns }).map((element, index) => {
    const digits = columns[index - 1]?.digits;
    return digits ? asDecimal(element, digits) : element;
  });
  const columnData = columns.map(({ name, data }) => ({ name, data }));
  return new Uint8Array(parquetWriteBuffer({ columnData, schema, ...compression }));
}

function asDecimal(element: SchemaElement, digits: Digits): SchemaElement {
  return {
    ...element,
    ...digits,
    type: "FIXED_LEN_BYTE_ARRAY",
    type_length: DECIMAL_BYTES,
    converted_type: "DECIMAL",
    logical_type: { type: "DECIMAL", ...digits },
  };
}

function columnsOf({ columns, rows }: Grid): Column[] {
  const all = [...columns].map(([name, declared]) => {
    const cells = rows.map((row) => row.get(name) ?? null);
    return { name, cells, type: declared ?? commonType(cells) };
  });
  // A column of nulls has no type, and a guess would clash with other files. It is left out.
  const typed = all.filter(({ type }) => type !== undefined);
  return (typed.length > 0 ? typed : all).map(({ name, cells, type = "string" }) =>
    columnOf(name, cells, type),
  );
}

function columnOf(name: string, cells: GridCell[], type: ColumnType): Column {
  const digits = digitsOf(type);
  if (digits) {
    const data = cells.map((cell) => fitted(cell, digits)?.units ?? null);
    return { name, type: "BYTE_ARRAY", data, digits };
  }
  return {
    name,
    type: PARQUET_TYPES[type as keyof typeof PARQUET_TYPES],
    data: type === "string" ? cells.map((cell) => (cell === null ? null : textOf(cell))) : cells,
  };
}

/**
 * Numbers among decimals are written as decimals. Any other column of several types becomes text,
 * which can hold them all, and so does one with a decimal that is too long.
 */
function commonType(cells: readonly GridCell[]): ColumnType | undefined {
  const present = cells.filter((cell) => cell !== null);
  const types = new Set(present.map(typeOf));
  if (types.has(WIDE_DECIMAL)) {
    const digits = digitsOf(WIDE_DECIMAL)!;
    return present.every((cell) => fitted(cell, digits)) ? WIDE_DECIMAL : "string";
  }
  const [first, second] = types;
  return second === undefined ? first : "string";
}
