import { Refusal } from "../../errors.js";
import { stampIn } from "../../values/origin-stamp.js";
import { isPlainObject } from "../field-names.js";
import { parseOrUndefined } from "../json/parse.js";
import { createTimeReader } from "../time/reader.js";
import type { Captured, FileRecord, InputFileOptions } from "./record.js";

/** A hub gives a resent event a new time, so the first one travels in this property. */
export const CAPTURED_TIME = "capturedTime";

/** Event Hubs Capture writes these, and so does IoT Hub's routing to storage. */
const FIELDS = ["EnqueuedTimeUtc", "SystemProperties", "Properties", "Body"];
const PLACE_IN_HUB = /^x-opt-(?:sequence-number|offset|enqueued-time|partition-key)$/;
const OWN_STAMP = /^onceflow-(?:sender|place)$/;

type Row = Readonly<Record<string, unknown>>;

/** Undefined unless the schema is Capture's. The function gives no event for a repeat. */
export function captureReader(
  schemaText: string,
  options: InputFileOptions,
): ((row: unknown, line: number) => FileRecord | undefined) | undefined {
  const { fields } = parseOrUndefined(schemaText) as { fields?: { name: string }[] };
  if (!Array.isArray(fields) || !FIELDS.every((one) => fields.some(({ name }) => name === one))) {
    return undefined;
  }
  const timeOf = timeReader();
  const isRepeat = repeatFinder();
  let isTold = false;

  return (value, line) => {
    const row = value as Row;
    const system = isPlainObject(row.SystemProperties) ? row.SystemProperties : {};
    const given = isPlainObject(row.Properties) ? row.Properties : {};
    if (isRepeat(given)) {
      if (!isTold) options.notice?.(`${options.name}: events that onceflow sent twice count once.`);
      return void (isTold = true);
    }
    const enqueuedAtMs = timeOf(system["x-opt-enqueued-time"], row.EnqueuedTimeUtc);
    const key = system["x-opt-partition-key"];
    const captured: Captured = {
      enqueuedAtMs,
      partitionKey: typeof key === "string" ? key : undefined,
      properties: {
        [CAPTURED_TIME]: new Date(enqueuedAtMs).toISOString(),
        ...propertiesOf(given, OWN_STAMP),
      },
      systemProperties: propertiesOf(system, PLACE_IN_HUB),
    };
    const body = row.Body ?? "";
    if (typeof body === "string") return { body: Buffer.from(body), line, captured };
    if (body instanceof Uint8Array) return { body, line, captured };
    throw new Refusal("UNDECODABLE", "a captured event's Body is neither bytes nor text");
  };
}

/** Capture's text has only seconds, and puts the month first. IoT Hub's is ISO. */
function timeReader(): (exact: unknown, text: unknown) => number {
  const formats = ["M/d/yyyy h:mm:ss a", "M/d/yyyy H:mm:ss", undefined];
  const readers = formats.map((timeFormat) => createTimeReader({ timeFormat }, "Capture"));
  return (exact, text) => {
    if (typeof exact === "number" && !Number.isNaN(new Date(exact).getTime())) return exact;
    for (const [index, read] of readers.entries()) {
      try {
        const timeMs = read(text);
        // The next row most likely has the same format.
        readers.unshift(...readers.splice(index, 1));
        return timeMs;
      } catch {
        continue;
      }
    }
    throw new Refusal("UNDECODABLE", "a captured event's EnqueuedTimeUtc is not a time");
  };
}

/**
 * A stamp holds only within its partition, which is one file here. Left on an event, it would make
 * the pipeline drop others that came to share a partition with it.
 */
function repeatFinder(): (properties: Row) => boolean {
  const lastPlaces = new Map<string, readonly [number, number]>();
  return (properties) => {
    const stamp = stampIn(properties);
    if (!stamp) return false;
    const [last, { place }] = [lastPlaces.get(stamp.sender), stamp];
    if (last && (place[0] - last[0] || place[1] - last[1]) <= 0) return true;
    lastPlaces.set(stamp.sender, place);
    return false;
  };
}

/** A long that no number can hold becomes its digits. */
function propertiesOf(given: Row, leftOut: RegExp): Captured["properties"] {
  return Object.fromEntries(
    Object.entries(given)
      .filter(([name, value]) => value !== null && !leftOut.test(name))
      .map(([name, value]) => [name, typeof value === "bigint" ? String(value) : value]),
  ) as Captured["properties"];
}
