import type { Edm, EdmTypes, TableEntity } from "@azure/data-tables";
import type { Cell, StoredRow, TableRow } from "../ports/table-store.js";
import { asBuffer } from "../values/storable.js";

type Typed = Omit<Edm<EdmTypes>, "value"> & { readonly value: string | number | boolean };

export function entityOf({ partitionKey, rowKey, cells }: TableRow): TableEntity {
  const entity: TableEntity = { partitionKey, rowKey };
  for (const [name, cell] of Object.entries(cells)) entity[name] = propertyOf(cell);
  return entity;
}

function propertyOf(cell: Cell): unknown {
  // Given a view that is not a Buffer, the SDK would store all of the memory behind it.
  if (cell instanceof Uint8Array) return asBuffer(cell);
  if (typeof cell !== "number") return cell;
  // Left untyped, 1 would be an Int32 and 1.5 a Double, and NaN would not be stored at all.
  return { type: "Double", value: Number.isFinite(cell) ? cell : String(cell) };
}

/** Takes an entity read with `disableTypeConversion`, which alone tells NaN from the text "NaN". */
export function rowOf(entity: Record<string, unknown>): StoredRow {
  const cells: Record<string, Cell> = {};
  for (const [name, property] of Object.entries(entity)) {
    const isOurs = name !== "timestamp" && !name.startsWith("odata.");
    if (isOurs && typeof property === "object" && property) cells[name] = cellOf(property as Typed);
  }
  const { partitionKey, rowKey, etag } = entity as unknown as StoredRow;
  return { partitionKey, rowKey, etag, cells };
}

function cellOf({ type, value }: Typed): Cell {
  switch (type) {
    case "Double":
    case "Int32":
      return Number(value);
    case "Int64":
      return BigInt(value);
    case "Boolean":
      return String(value) === "true";
    case "DateTime":
      return new Date(String(value));
    case "Binary":
      return new Uint8Array(Buffer.from(String(value), "base64"));
    default:
      return String(value);
  }
}
