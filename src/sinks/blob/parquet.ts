import { gzipSync } from "node:zlib";
import type { BasicType, ColumnSource } from "hyparquet-writer";
import { OnceflowError } from "../../errors.js";
import { textOf, typeOf, type ColumnType, type Grid, type GridCell } from "./grid.js";

/** A type follows from a value's kind, never its size, so 1 in one file and 1.5 in another agree. */
const PARQUET_TYPES: Readonly<Record<ColumnType, BasicType>> = {
  string: "STRING",
  number: "DOUBLE",
  bigint: "INT64",
  boolean: "BOOLEAN",
  date: "TIMESTAMP",
  bytes: "BYTE_ARRAY",
  json: "STRING",
};

export async function parquetOf(grid: Grid, gzip: boolean): Promise<Uint8Array> {
  const { parquetWriteBuffer } = await import("hyparquet-writer").catch((cause: unknown) => {
    throw new OnceflowError(
      "MISSING_DEPENDENCY",
      'blobSink with format: "parquet" needs a package. Run `npm install hyparquet-writer`.',
      { cause },
    );
  });
  const compression = gzip ? ({ codec: "GZIP", compressors: { GZIP: gzipSync } } as const) : {};
  return new Uint8Array(parquetWriteBuffer({ columnData: columnsOf(grid), ...compression }));
}

function columnsOf({ columns, rows }: Grid): ColumnSource[] {
  const all = [...columns].map(([name, declared]) => {
    const cells = rows.map((row) => row.get(name) ?? null);
    return { name, cells, type: declared ?? commonType(cells) };
  });
  // A column of nulls has no type, and a guess would clash with other files. It is left out.
  const typed = all.filter(({ type }) => type !== undefined);
  return (typed.length > 0 ? typed : all).map(({ name, cells, type = "string" }) => ({
    name,
    type: PARQUET_TYPES[type],
    data: type === "string" ? cells.map((cell) => (cell === null ? null : textOf(cell))) : cells,
  }));
}

/** A column of several types becomes text, which can hold them all. */
function commonType(cells: readonly GridCell[]): ColumnType | undefined {
  const [first, second] = new Set(cells.filter((cell) => cell !== null).map(typeOf));
  return second === undefined ? first : "string";
}
