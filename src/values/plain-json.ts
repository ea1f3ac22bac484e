import { Refusal } from "../errors.js";
import { memo } from "../speed/memo.js";
import { isDecimal } from "./decimal.js";
import { asBuffer } from "./storable.js";

const MAX_DEPTH = 256;

const firstLabelOf = memo((name: string) => `{${JSON.stringify(name)}:`);
const laterLabelOf = memo((name: string) => `,${JSON.stringify(name)}:`);
const quotedTime = memo((timeMs: number) => JSON.stringify(new Date(timeMs)));
const quoted = memo((text: string) => JSON.stringify(text));

/**
 * JSON for other programs to read. Dates are ISO text, a bigint or a Decimal is a bare number with
 * every digit, a Map is an object, a Set is an array, bytes are base64, and NaN and the infinities
 * are text.
 */
export function toPlainJson(value: unknown): string {
  return (suitsStringify(value, 0) ? JSON.stringify(value) : write(value, 0)) ?? "null";
}

/** Whether the built-in writer, which is the quicker, would give the same text. */
function suitsStringify(value: unknown, depth: number): boolean {
  if (typeof value === "number") return Number.isFinite(value);
  if (typeof value !== "object" || value === null) return typeof value !== "bigint";
  if (depth >= MAX_DEPTH) return false;
  if (Array.isArray(value)) return value.every((item) => suitsStringify(item, depth + 1));
  if (Object.getPrototypeOf(value) !== Object.prototype || hasToJson(value)) return false;
  for (const name in value)
    if (!suitsStringify(value[name as keyof object], depth + 1)) return false;
  return true;
}

function write(value: unknown, depth: number): string | undefined {
  switch (typeof value) {
    case "string":
      return quoted(value);
    case "number":
      return Number.isFinite(value) ? `${value}` : `"${value}"`;
    case "bigint":
    case "boolean":
      return `${value}`;
    case "object":
      if (depth < MAX_DEPTH) return value === null ? "null" : writeObject(value, depth + 1);
      throw new Refusal("BAD_VALUE", `the row has a cycle, or nesting deeper than ${MAX_DEPTH}`);
    default:
      return undefined;
  }
}

function writeObject(value: object, depth: number): string | undefined {
  if (value instanceof Date) return quotedTime(value.getTime());
  if (value instanceof Uint8Array) return `"${asBuffer(value).toString("base64")}"`;
  if (Array.isArray(value) || value instanceof Set) {
    const items = Array.from(value as Iterable<unknown>, (item) => write(item, depth) ?? "null");
    return `[${items.join(",")}]`;
  }
  if (isDecimal(value)) return value.toString();
  if (hasToJson(value)) return write(value.toJSON(), depth);

  let fields = "";
  if (value instanceof Map) {
    for (const [name, item] of value) {
      fields = withField(
        fields,
        String(name instanceof Date ? name.toJSON() : name),
        write(item, depth),
      );
    }
  } else {
    for (const name of Object.keys(value)) {
      fields = withField(fields, name, write(value[name as keyof object], depth));
    }
  }
  return fields === "" ? "{}" : `${fields}}`;
}

function withField(fields: string, name: string, text: string | undefined): string {
  if (text === undefined) return fields;
  return (fields === "" ? firstLabelOf(name) : fields + laterLabelOf(name)) + text;
}

function hasToJson(value: object): value is { toJSON(): unknown } {
  return typeof (value as { toJSON?: unknown }).toJSON === "function";
}
