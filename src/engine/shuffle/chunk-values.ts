/**
 * The records' own values in a chunk. If all are objects with the same fields, each field is a
 * column: the names then cross once, which halves the text to write, compress and read.
 */
export type ChunkValues = unknown[] | Fields<unknown[]>;

type Fields<T = unknown> = Record<string, T>;

export function toChunkValues(values: unknown[]): ChunkValues {
  const names = isPlain(values[0]) ? Object.keys(values[0]) : [];
  // Assigning to that name would set a prototype.
  if (names.length === 0 || names.includes("__proto__")) return values;
  const columns = names.map((): unknown[] => []);
  for (const value of values) {
    if (!isPlain(value)) return values;
    let column = 0;
    for (const name in value) {
      if (name !== names[column]) return values;
      columns[column++]!.push(value[name]);
    }
    if (column !== names.length) return values;
  }
  return Object.fromEntries(names.map((name, column) => [name, columns[column]!]));
}

export function fromChunkValues(stored: ChunkValues): unknown[] {
  if (Array.isArray(stored)) return stored;
  const names = Object.keys(stored);
  const columns = Object.values(stored);
  return (columns[0] ?? []).map((_, index) => {
    const value: Fields = {};
    for (let column = 0; column < names.length; column++) {
      value[names[column]!] = columns[column]![index];
    }
    return value;
  });
}

/** The name of a field whose column is the same as `column`, if there is one. */
export function fieldHolding(column: readonly unknown[], stored: ChunkValues): string | undefined {
  const fields = Array.isArray(stored) ? [] : Object.entries(stored);
  return fields.find(([, cells]) => cells.every((cell, index) => cell === column[index]))?.[0];
}

export function fieldOf(stored: ChunkValues, name: string): unknown[] {
  const column = Array.isArray(stored) ? undefined : stored[name];
  if (!Array.isArray(column)) throw new Error("a field is missing");
  return column;
}

function isPlain(value: unknown): value is Fields {
  return (
    typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype
  );
}
