import { OnceflowError } from "../errors.js";
import { Decimal, isDecimal } from "./decimal.js";

/**
 * JSON that keeps what JSON drops. A special value is an object whose first field is "$", as in
 * {"$":"date","v":0}. It is our own because stored bytes must open in every later release, which
 * neither V8's serializer nor the usual libraries promise. docs/storage-format.md lists the tags.
 */

const MAX_DEPTH = 256;
const TAG_IN_TEXT = '{"$":';

interface Tagged {
  readonly $: string;
  readonly v?: unknown;
}

/** Stands, in a step's state, for a collection that is kept in other cells. */
export class PageLink<Header = unknown> {
  constructor(readonly header: Header) {}
}

/** Shared by every copy of the package, since a pipeline's own copy encodes what it keeps. */
const tally = ((globalThis as Record<symbol, { decimals: number } | undefined>)[
  Symbol.for("onceflow.encoded")
] ??= { decimals: 0 });

/**
 * How many decimals this process has encoded, in values and in keys. If it rose while something was
 * encoded, that may hold a decimal, which code from before decimals must be kept from reading.
 */
export function decimalsEncoded(): number {
  return tally.decimals;
}

/** A decimal's stored text. Whatever stores one gets it here, so that it is counted. */
export function encodeDecimal(value: Decimal): string {
  tally.decimals++;
  return value.toString();
}

class Unstorable extends Error {
  readonly path: string[] = [];
}

/** With `attachments`, bytes go there and the text holds their index. Otherwise they are base64. */
export function encodeValue(value: unknown, what: string, attachments?: Uint8Array[]): string {
  try {
    return JSON.stringify(needsNoTags(value, 0) ? value : toJson(value, 0, attachments));
  } catch (error) {
    if (!(error instanceof Unstorable)) throw error;
    const at = error.path.length > 0 ? ` at ${error.path.slice(0, 12).join("")}` : "";
    throw new OnceflowError(
      "UNSTORABLE_VALUE",
      `${what} holds ${error.message}${at}. Use plain objects, arrays, text, numbers, booleans, ` +
        "null, bigint, Decimal, Date, Map, Set and Uint8Array.",
    );
  }
}

export function decodeValue(text: string, attachments: readonly Uint8Array[] = []): unknown {
  const json: unknown = JSON.parse(text);
  return text.includes(TAG_IN_TEXT) ? fromJson(json, attachments) : json;
}

/** A deep copy that shares nothing with the original. Refuses what cannot be stored. */
export function copyValue<T>(value: T, what: string): T {
  const type = typeof value;
  if (value === null || (type !== "object" && type !== "function" && type !== "symbol")) {
    return value;
  }
  return decodeValue(encodeValue(value, what)) as T;
}

/**
 * Whether the value is plain JSON already. It is a quick check, and may say no to a value that is.
 */
function needsNoTags(value: unknown, depth: number): boolean {
  if (typeof value === "string" || typeof value === "boolean" || value === null) return true;
  if (typeof value === "number") return Number.isFinite(value) && !Object.is(value, -0);
  if (typeof value !== "object" || depth >= MAX_DEPTH) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) {
    const items = value as unknown[];
    for (let index = 0; index < items.length; index++) {
      const item = items[index];
      // Text and positive numbers are checked in line, since long arrays hold mostly those.
      if (typeof item === "string" || (typeof item === "number" && item > 0 && item < Infinity))
        continue;
      if (!needsNoTags(item, depth + 1)) return false;
    }
    return true;
  }
  if (prototype !== Object.prototype) return false;
  for (const name in value) {
    if (name === "$" || !needsNoTags(value[name as keyof object], depth + 1)) return false;
  }
  return true;
}

/** Returns the value itself where it is already plain JSON, so the common case copies nothing. */
function toJson(value: unknown, depth: number, attachments?: Uint8Array[]): unknown {
  switch (typeof value) {
    case "string":
    case "boolean":
      return value;
    case "number":
      if (Object.is(value, -0)) return { $: "number", v: "-0" };
      return Number.isFinite(value) ? value : { $: "number", v: String(value) };
    case "undefined":
      return { $: "undefined" };
    case "bigint":
      return { $: "bigint", v: String(value) };
    case "object":
      if (value === null) return null;
      if (depth >= MAX_DEPTH) throw new Unstorable(`a cycle, or nesting deeper than ${MAX_DEPTH},`);
      return objectToJson(value, depth + 1, attachments);
    default:
      throw new Unstorable(`a ${typeof value}`);
  }
}

function objectToJson(value: object, depth: number, attachments?: Uint8Array[]): unknown {
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Array.prototype) return itemsToJson(value as unknown[], depth, attachments);
  if (prototype === Object.prototype && !Object.hasOwn(value, "$")) {
    return fieldsToJson(value as Record<string, unknown>, depth, attachments);
  }
  if (prototype === Object.prototype || prototype === null) {
    const fields = fieldsToJson(value as Record<string, unknown>, depth, attachments);
    return { $: prototype === null ? "dictionary" : "object", v: Object.entries(fields) };
  }
  if (prototype === Date.prototype) {
    const timeMs = (value as Date).getTime();
    return { $: "date", v: Number.isNaN(timeMs) ? null : timeMs };
  }
  if (prototype === Map.prototype || prototype === Set.prototype) {
    const items = itemsToJson([...(value as Iterable<unknown>)], depth, attachments);
    return { $: prototype === Map.prototype ? "map" : "set", v: items };
  }
  if (prototype === Uint8Array.prototype || prototype === Buffer.prototype) {
    const bytes = value as Uint8Array;
    const v = attachments ? attachments.push(bytes) - 1 : asBuffer(bytes).toString("base64");
    return { $: prototype === Buffer.prototype ? "buffer" : "bytes", v };
  }
  if (isDecimal(value)) return { $: "decimal", v: encodeDecimal(value) };
  if (value instanceof PageLink) return { $: "pages", v: value.header as unknown };
  throw new Unstorable(`an instance of ${value.constructor?.name || "a class"}`);
}

function itemsToJson(items: unknown[], depth: number, attachments?: Uint8Array[]): unknown[] {
  let result = items;
  let index = 0;
  try {
    for (; index < items.length; index++) {
      const json = toJson(items[index], depth, attachments);
      if (json === items[index]) continue;
      if (result === items) result = [...items];
      result[index] = json;
    }
  } catch (error) {
    if (error instanceof Unstorable) error.path.unshift(`[${index}]`);
    throw error;
  }
  return result;
}

function fieldsToJson(
  fields: Record<string, unknown>,
  depth: number,
  attachments?: Uint8Array[],
): Record<string, unknown> {
  let result = fields;
  let name = "";
  try {
    for (name of Object.keys(fields)) {
      const json = toJson(fields[name], depth, attachments);
      if (json === fields[name]) continue;
      // Spreading first makes even a field named __proto__ an ordinary one to assign.
      if (result === fields) result = { ...fields };
      result[name] = json;
    }
  } catch (error) {
    if (error instanceof Unstorable) error.path.unshift(`.${name}`);
    throw error;
  }
  return result;
}

function fromJson(json: unknown, attachments: readonly Uint8Array[]): unknown {
  if (typeof json !== "object" || json === null) return json;
  if (Array.isArray(json)) return json.map((item) => fromJson(item, attachments));
  if (Object.hasOwn(json, "$")) return fromTag(json as Tagged, attachments);
  const fields = json as Record<string, unknown>;
  for (const name of Object.keys(fields)) fields[name] = fromJson(fields[name], attachments);
  return fields;
}

function fromTag({ $: tag, v }: Tagged, attachments: readonly Uint8Array[]): unknown {
  const entries = (): [string, unknown][] => fromJson(v, attachments) as [string, unknown][];
  const bytes = (): Uint8Array => {
    const found = typeof v === "number" ? attachments[v] : Buffer.from(v as string, "base64");
    if (!found) throw new Error("a value names bytes that are not there");
    return found;
  };
  switch (tag) {
    case "undefined":
      return undefined;
    case "number":
      return Number(v);
    case "bigint":
      return BigInt(v as string);
    case "decimal":
      return Decimal.from(v as string);
    case "date":
      return new Date((v as number | null) ?? NaN);
    case "map":
      return new Map(entries());
    case "set":
      return new Set(entries());
    case "object":
      return Object.fromEntries(entries());
    case "dictionary":
      return Object.setPrototypeOf(Object.fromEntries(entries()), null);
    case "buffer":
      return asBuffer(bytes());
    case "bytes": {
      const view = bytes();
      return new Uint8Array(view.buffer, view.byteOffset, view.length);
    }
    case "pages":
      return new PageLink(v);
    default:
      throw new Error(`a value has the unknown tag ${JSON.stringify(tag)}`);
  }
}

/** A view, not a copy. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
