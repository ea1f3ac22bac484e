// The Table service's limits. Azurite lets many of them pass, so they are checked here.
import { invalidPipeline } from "../../errors.js";
import type { Cell, TableRow } from "../../ports/table-store.js";
import { memo } from "../../speed/memo.js";

/** The service allows 1 KiB, which some of its documents count in UTF-16. */
export const MAX_KEY_LENGTH = 512;
export const MAX_COLUMN_NAME_LENGTH = 255;
export const MAX_TRANSACTION_BYTES = 4 * 1024 * 1024;

const MAX_COLUMNS = 252;
const MAX_CELL_BYTES = 64 * 1024;
const MAX_ROW_BYTES = 1024 * 1024;
const FIRST_DATE_MS = Date.UTC(1601, 0, 1);
const LAST_DATE_MS = Date.UTC(10_000, 0, 1) - 1;

/** The boundaries and headers around one write in a transaction, with room to spare. */
const ENVELOPE_BYTES = 1024;

const FORBIDDEN_IN_KEY = /[/\\#?\p{Cc}\p{Cs}]/u;
const IDENTIFIER = /^[\p{L}_][\p{L}\p{Nd}_]*$/u;

/** The service owns the first three. The JavaScript SDK renames or drops the rest. */
export const RESERVED_COLUMNS: ReadonlySet<string> = new Set([
  ...["PartitionKey", "RowKey", "Timestamp"],
  ...["partitionKey", "rowKey", "timestamp", "etag", "__proto__"],
]);

export function checkTableName(table: unknown, where: string): void {
  if (typeof table === "string" && /^(?!tables$)[a-z][a-z\d]{2,62}$/i.test(table)) return;
  throw invalidPipeline(
    where,
    'a table\'s name is 3 to 63 letters and digits, starts with a letter, and is not "tables".',
  );
}

export function fitsInt64(value: bigint): boolean {
  return BigInt.asIntN(64, value) === value;
}

export function fitsDateTime(value: Date): boolean {
  return value.getTime() >= FIRST_DATE_MS && value.getTime() <= LAST_DATE_MS;
}

/** Why the service would refuse this row, if it would. It names columns, never values. */
export function problemWithRow({ partitionKey, rowKey, cells }: TableRow): string | undefined {
  for (const key of [partitionKey, rowKey]) {
    if (key.length > MAX_KEY_LENGTH) return `a key is over ${MAX_KEY_LENGTH} characters`;
    if (FORBIDDEN_IN_KEY.test(key)) return "a key holds a character that tables forbid";
  }
  const names = Object.keys(cells);
  if (names.length > MAX_COLUMNS) {
    return `the row needs ${names.length} columns, and a table takes ${MAX_COLUMNS}`;
  }
  // This is the service's own formula, with its Timestamp column counted.
  let rowBytes = 4 + 2 * (partitionKey.length + rowKey.length) + 34;
  for (const name of names) {
    const cell = cells[name] as Cell;
    const problem = problemWithName(name) ?? problemWithCell(cell);
    if (problem) return `the column ${JSON.stringify(name.slice(0, 80))} ${problem}`;
    rowBytes += 8 + 2 * name.length + 4 + storedBytes(cell);
  }
  if (rowBytes <= MAX_ROW_BYTES) return undefined;
  return `the row takes ${rowBytes} bytes, and a table takes ${MAX_ROW_BYTES}`;
}

/** At least as many bytes as writing this row adds to a transaction's request. */
export function requestBytes({ partitionKey, rowKey, cells }: TableRow): number {
  // Keys are sent twice: in the body, and percent-encoded in a URL.
  let bytes = ENVELOPE_BYTES + 12 * (partitionKey.length + rowKey.length);
  for (const name in cells) {
    const cell = cells[name];
    bytes += 2 * utf8Bytes(name) + 64;
    if (cell instanceof Uint8Array) bytes += Math.ceil(cell.length / 3) * 4;
    else if (typeof cell === "string") bytes += escapedBytes(cell);
  }
  return bytes;
}

const utf8Bytes = memo((name: string) => Buffer.byteLength(name));

/** JSON can spend six bytes on any character that is not plain ASCII. */
function escapedBytes(text: string): number {
  return text.length + 5 * (text.match(/[^ -~]|["\\]/g)?.length ?? 0);
}

/** Null if there is none. */
const problemWithName = memo((name: string): string | null => {
  if (name.length > MAX_COLUMN_NAME_LENGTH) {
    return `has a name over ${MAX_COLUMN_NAME_LENGTH} characters`;
  }
  if (RESERVED_COLUMNS.has(name)) return "has a reserved name";
  return IDENTIFIER.test(name) ? null : "has a name that is not an identifier";
});

function problemWithCell(cell: Cell): string | undefined {
  if (typeof cell === "bigint" && !fitsInt64(cell)) return "is beyond Int64";
  if (cell instanceof Date && !fitsDateTime(cell)) return "is outside the years 1601 to 9999";
  if (storedBytes(cell) <= MAX_CELL_BYTES) return undefined;
  return typeof cell === "string"
    ? `holds ${cell.length} characters, and a table takes ${MAX_CELL_BYTES / 2}`
    : `holds ${storedBytes(cell)} bytes, and a table takes ${MAX_CELL_BYTES}`;
}

function storedBytes(cell: Cell): number {
  if (typeof cell === "string") return 2 * cell.length;
  return cell instanceof Uint8Array ? cell.length : 8;
}
