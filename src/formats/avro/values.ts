import { isUtf8 } from "node:buffer";
import type avsc from "avsc";
import { messageOf, Refusal } from "../../errors.js";
import { decimalOfBytes, wholeNumber } from "../digits.js";
import { isPlainObject } from "../field-names.js";
import { tooDeep } from "../json/parse.js";
import { dateText, timeOfDayText, timestampText } from "../typed-times.js";
import { type Cursor, CutShort, damaged } from "./cursor.js";
import { library } from "./libraries.js";

// avsc checks a schema, resolves its names and decodes each scalar. Records, arrays, maps and unions
// are walked here, since avsc trusts their counts: six bytes can make it loop for hours.

export type ValueReader = (cursor: Cursor, depth: number) => unknown;

type Convert = (value: never) => unknown;

/** A varint of this many bytes always fits a number. */
const MAX_SAFE_LONG_BYTES = 7;
const MAX_LONG_BYTES = 10;
const MAX_DECIMAL_BYTES = 1000;
const MAX_PROBLEM_CHARACTERS = 200;

/** By logical type and underlying type. As the specification says, any other pair is ignored. */
const TIMES = new Map<string, (count: number | bigint) => string>([
  ["date int", dateText],
  ["time-millis int", (count) => timeOfDayText(count, 3)],
  ["time-micros long", (count) => timeOfDayText(count, 6)],
  ["timestamp-millis long", (count) => timestampText(count, 3, "Z")],
  ["timestamp-micros long", (count) => timestampText(count, 6, "Z")],
  ["timestamp-nanos long", (count) => timestampText(count, 9, "Z")],
  ["local-timestamp-millis long", (count) => timestampText(count, 3, "")],
  ["local-timestamp-micros long", (count) => timestampText(count, 6, "")],
  ["local-timestamp-nanos long", (count) => timestampText(count, 9, "")],
]);

let scalars: Scalars | undefined;

export function avroScalars(): Scalars {
  return (scalars ??= new Scalars(library("avsc", "Reading Avro") as typeof avsc));
}

class Scalars {
  readonly #long: avsc.Type;
  readonly #bigLong: avsc.Type;
  readonly #bytes: avsc.Type;

  constructor(readonly avro: typeof avsc) {
    this.#long = avro.Type.forSchema("long");
    this.#bytes = avro.Type.forSchema("bytes");
    const unused = (): undefined => undefined;
    this.#bigLong = avro.types.LongType.__with({
      ...{ toBuffer: unused, fromJSON: unused, toJSON: unused, isValid: unused, compare: unused },
      fromBuffer: (bytes: Buffer) => wholeNumber(bytes.readBigInt64LE()),
    });
  }

  read(type: avsc.Type, cursor: Cursor): unknown {
    const { value, offset } = type.decode(cursor.bytes, cursor.at) as Decoded;
    if (offset < 0) throw new CutShort();
    cursor.at = offset;
    return value;
  }

  long(cursor: Cursor): number | bigint {
    let length = 1;
    while ((cursor.bytes[cursor.at + length - 1] ?? 0) >= 0x80) {
      if (++length > MAX_LONG_BYTES) throw damaged("a number runs on past 64 bits");
    }
    return this.read(length <= MAX_SAFE_LONG_BYTES ? this.#long : this.#bigLong, cursor) as number;
  }

  bytes(cursor: Cursor): Buffer {
    return this.read(this.#bytes, cursor) as Buffer;
  }

  /** avsc would replace invalid bytes. */
  text(cursor: Cursor): string {
    const bytes = this.bytes(cursor);
    if (!isUtf8(bytes)) throw damaged("a string is not valid UTF-8");
    return bytes.toString();
  }
}

interface Decoded {
  readonly value: unknown;
  readonly offset: number;
}

/** A reader gives plain values: a union as its branch, a map as an object, a decimal as a Decimal. */
export function readerOf(schema: unknown): ValueReader {
  const { Type } = avroScalars().avro;
  const converts = new Map<avsc.Type, Convert | undefined>();
  const typeHook = (given: unknown, options: avsc.ForSchemaOptions): avsc.Type | undefined => {
    if (!isPlainObject(given)) return undefined;
    // A reader has no use for defaults, and avsc refuses some that other writers allow.
    const fields: unknown[] = Array.isArray(given.fields) ? given.fields : [];
    for (const field of fields) if (isPlainObject(field)) delete field.default;
    const { logicalType, ...underlying } = given;
    if (logicalType === undefined) return undefined;
    const type = Type.forSchema(underlying as avsc.Schema, options);
    converts.set(type, converterOf(given, type.typeName));
    return type;
  };
  let read: ValueReader;
  try {
    const registry = Object.create(null) as Record<string, avsc.Type>;
    const options = { typeHook, registry, wrapUnions: true };
    const type = Type.forSchema(structuredClone(schema) as avsc.Schema, options);
    read = compile(type, converts, new Map());
  } catch (error) {
    const problem = JSON.stringify(messageOf(error).slice(0, MAX_PROBLEM_CHARACTERS));
    throw new Refusal("UNDECODABLE", `the Avro schema is not valid: ${problem}`);
  }
  return (cursor, depth) => {
    try {
      return read(cursor, depth);
    } catch (error) {
      throw error instanceof Refusal ? error : damaged("a value does not suit its type");
    }
  };
}

function converterOf(schema: Record<string, unknown>, typeName: string): Convert | undefined {
  const { logicalType, scale = 0 } = schema;
  if (logicalType === "decimal" && (typeName === "bytes" || typeName === "fixed")) {
    return (bytes: Buffer) => {
      if (bytes.length > MAX_DECIMAL_BYTES) throw damaged("a decimal has too many digits");
      return decimalOfBytes(bytes, Number(scale));
    };
  }
  if (logicalType === "uuid" && typeName === "fixed" && schema.size === 16) {
    return (bytes: Buffer) =>
      bytes.toString("hex").replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
  }
  return TIMES.get(`${String(logicalType)} ${typeName}`);
}

function compile(
  type: avsc.Type,
  converts: ReadonlyMap<avsc.Type, Convert | undefined>,
  made: Map<avsc.Type, ValueReader>,
): ValueReader {
  const known = made.get(type);
  if (known) return known;
  // A record may hold itself.
  made.set(type, (cursor, depth) => reader(cursor, depth));
  const read = plainReader(type, (inner) => compile(inner, converts, made));
  const convert = converts.get(type);
  const reader: ValueReader = convert ? (...place) => convert(read(...place) as never) : read;
  made.set(type, reader);
  return reader;
}

function plainReader(type: avsc.Type, inner: (type: avsc.Type) => ValueReader): ValueReader {
  const scalars = avroScalars();
  const { types } = scalars.avro;
  if (type instanceof types.RecordType) {
    const fields = type.fields.map((field) => [field.name, inner(field.type)] as const);
    return (cursor, depth) => {
      checkDepth(cursor, depth);
      cursor.spend(fields.length);
      return Object.fromEntries(fields.map(([name, read]) => [name, read(cursor, depth + 1)]));
    };
  }
  if (type instanceof types.ArrayType) return itemsReader(inner(type.itemsType));
  if (type instanceof types.MapType) {
    const read = inner(type.valuesType as avsc.Type);
    const entries = itemsReader((cursor, depth) => [scalars.text(cursor), read(cursor, depth)]);
    return (cursor, depth) => Object.fromEntries(entries(cursor, depth) as [string, unknown][]);
  }
  if (type instanceof types.WrappedUnionType) {
    const branches = type.types.map(inner);
    return (cursor, depth) => {
      const read = branches[Number(scalars.long(cursor))];
      if (!read) throw damaged("a union names a branch that it does not have");
      return read(cursor, depth);
    };
  }
  if (type.typeName === "string") return (cursor) => scalars.text(cursor);
  if (type.typeName === "long" || type.typeName === "int") return (cursor) => scalars.long(cursor);
  return (cursor) => scalars.read(type, cursor);
}

function itemsReader(read: ValueReader): (cursor: Cursor, depth: number) => unknown[] {
  const scalars = avroScalars();
  return (cursor, depth) => {
    checkDepth(cursor, depth);
    const items: unknown[] = [];
    for (let count; (count = Number(scalars.long(cursor))) !== 0;) {
      // A negative count is followed by the size of its items.
      if (count < 0) scalars.long(cursor);
      cursor.spend(Math.abs(count));
      for (let left = Math.abs(count); left > 0; left--) items.push(read(cursor, depth + 1));
    }
    return items;
  };
}

function checkDepth({ maxDepth }: Cursor, depth: number): void {
  if (depth >= maxDepth) throw tooDeep(maxDepth);
}
