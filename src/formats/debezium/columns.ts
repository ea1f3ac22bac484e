import { Refusal } from "../../errors.js";
import { decimalOfBytes, Digits } from "../digits.js";
import { isPlainObject, quotedName } from "../field-names.js";
import { dateText, timeOfDayText, timestampText } from "../typed-times.js";

/** Kafka Connect's description of a value. It comes from the sender, so it may be anything. */
interface ConnectSchema {
  readonly field?: unknown;
  readonly name?: unknown;
  readonly fields?: unknown;
  readonly items?: unknown;
  readonly parameters?: { readonly scale?: unknown } | null;
}

const CONNECT = "org.apache.kafka.connect.data";
const BASE64 = /^[A-Za-z\d+/]{2,1200}={0,2}$/;

/** A column with a zone arrives as text already, so these timestamps have none. */
const COUNTS = new Map<unknown, (count: bigint) => string>([
  ["io.debezium.time.Date", dateText],
  ["io.debezium.time.Time", (count) => timeOfDayText(count, 3)],
  ["io.debezium.time.MicroTime", (count) => timeOfDayText(count, 6)],
  ["io.debezium.time.NanoTime", (count) => timeOfDayText(count, 9)],
  ["io.debezium.time.Timestamp", (count) => timestampText(count, 3, "")],
  ["io.debezium.time.MicroTimestamp", (count) => timestampText(count, 6, "")],
  ["io.debezium.time.NanoTimestamp", (count) => timestampText(count, 9, "")],
  [`${CONNECT}.Date`, dateText],
  [`${CONNECT}.Time`, (count) => timeOfDayText(count, 3)],
  [`${CONNECT}.Timestamp`, (count) => timestampText(count, 3, "")],
]);

/** What Debezium writes for PostgreSQL's infinite timestamps. */
const INFINITIES = new Map([
  [9223372036825200000n, "infinity"],
  [-9223372036832400000n, "-infinity"],
]);

/** Decodes, in place, the decimals and times that the envelope's schema names in one of its rows. */
export function decodeColumns(row: Record<string, unknown>, envelope: unknown, side: string): void {
  const schema = fieldsOf(envelope).find(({ field }) => field === side);
  decodeFields(row, schema);
}

export function wholeNumberIn(given: unknown): bigint | undefined {
  const value = given instanceof Digits ? given.value : given;
  if (typeof value === "bigint") return value;
  return Number.isInteger(value) ? BigInt(value as number) : undefined;
}

function fieldsOf(schema: unknown): ConnectSchema[] {
  const fields = isPlainObject(schema) ? schema.fields : undefined;
  return Array.isArray(fields) ? fields.filter(isPlainObject) : [];
}

function decodeFields(row: Record<string, unknown>, schema: unknown): void {
  for (const column of fieldsOf(schema)) {
    const name = column.field;
    if (typeof name === "string" && Object.hasOwn(row, name)) {
      row[name] = decode(row[name], column, name);
    }
  }
}

function decode(value: unknown, schema: ConnectSchema, column: string): unknown {
  const { name, items } = schema;
  if (Array.isArray(value)) {
    return isPlainObject(items) ? value.map((item) => decode(item, items, column)) : value;
  }
  // Under the converter's decimal.format=NUMERIC, a decimal is a number already.
  if (name === `${CONNECT}.Decimal` && typeof value === "string") {
    return decimalOf(value, schema.parameters?.scale, column);
  }
  if (isPlainObject(value)) {
    const isDecimal = name === "io.debezium.data.VariableScaleDecimal";
    if (isDecimal) return decimalOf(value.value, value.scale, column);
    decodeFields(value, schema);
  }
  const textOf = COUNTS.get(name);
  const count = textOf && wholeNumberIn(value);
  return textOf && count !== undefined ? (INFINITIES.get(count) ?? textOf(count)) : value;
}

function decimalOf(base64: unknown, givenScale: unknown, column: string): unknown {
  const scale = Number(typeof givenScale === "string" ? givenScale : wholeNumberIn(givenScale));
  if (typeof base64 === "string" && BASE64.test(base64) && Number.isInteger(scale)) {
    return decimalOfBytes(Buffer.from(base64, "base64"), scale);
  }
  throw new Refusal(
    "UNDECODABLE",
    `the schema calls column ${quotedName(column)} a decimal, but it is not base64 with a scale. ` +
      "Check the connector's converter",
  );
}
