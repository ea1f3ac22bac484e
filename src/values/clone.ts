import { Refusal } from "../errors.js";

const MAX_DEPTH = 256;

/**
 * Copies plain data, so that a callback that changes the copy changes nothing else. Unlike
 * `copyValue` it lets class instances through, shared: events need not be storable.
 */
export function clone<T>(value: T, depth = 0): T {
  if (typeof value !== "object" || value === null) return value;
  if (depth >= MAX_DEPTH) {
    throw new Refusal("BAD_VALUE", `a value has a cycle, or nesting deeper than ${MAX_DEPTH}`);
  }
  return cloneObject(value, depth + 1) as T;
}

function cloneObject(value: object, depth: number): unknown {
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) {
    const fields: Record<string, unknown> = { ...value };
    for (const name of Object.keys(fields)) {
      if (typeof fields[name] === "object") fields[name] = clone(fields[name], depth);
    }
    return prototype === null ? Object.setPrototypeOf(fields, null) : fields;
  }
  if (prototype === Array.prototype) return (value as unknown[]).map((item) => clone(item, depth));
  if (prototype === Date.prototype) return new Date(value as Date);
  if (prototype === Set.prototype) return new Set(clone([...(value as Set<unknown>)], depth));
  if (prototype === Map.prototype) {
    return new Map(clone([...(value as Map<unknown, unknown>)], depth));
  }
  if (prototype === Buffer.prototype) return Buffer.from(value as Buffer);
  return prototype === Uint8Array.prototype ? (value as Uint8Array).slice() : value;
}
