import { Refusal } from "../errors.js";

const MAX_DEPTH = 256;

/**
 * Copies plain data, so that a callback that changes the copy changes nothing else. Unlike
 * `copyValue` it lets class instances through, shared: events need not be storable.
 */
export function clone<T>(value: T, depth = 0): T {
  if (typeof value !== "object" || value === null) return value;
  return copyLevel(value, clone, depth) as T;
}

export type CopyPart = (part: unknown, depth: number) => unknown;

/**
 * Copies one object, with `copyPart` for what it holds. A Decimal, which cannot change, and an
 * instance of any other class are returned as they are.
 */
export function copyLevel(value: object, copyPart: CopyPart, depth: number): unknown {
  if (depth >= MAX_DEPTH) {
    throw new Refusal("BAD_VALUE", `a value has a cycle, or nesting deeper than ${MAX_DEPTH}`);
  }
  const below = depth + 1;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) {
    const fields: Record<string, unknown> = { ...value };
    for (const name of Object.keys(fields)) {
      const part = fields[name];
      if (typeof part === "string" || typeof part === "number") continue;
      fields[name] = copyPart(part, below);
    }
    return prototype === null ? Object.setPrototypeOf(fields, null) : fields;
  }
  if (prototype === Array.prototype) {
    return (value as unknown[]).map((item) =>
      typeof item === "string" || typeof item === "number" ? item : copyPart(item, below),
    );
  }
  if (prototype === Date.prototype) return new Date(value as Date);
  if (prototype === Set.prototype) {
    return new Set(copyPart([...(value as Set<unknown>)], below) as unknown[]);
  }
  if (prototype === Map.prototype) {
    return new Map(copyPart([...(value as Map<unknown, unknown>)], below) as [unknown, unknown][]);
  }
  if (prototype === Buffer.prototype) return Buffer.from(value as Buffer);
  return prototype === Uint8Array.prototype ? (value as Uint8Array).slice() : value;
}
