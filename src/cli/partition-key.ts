import { isContainer } from "../formats/avro/container.js";
import { type BodyReader, createBodyReader } from "../formats/body.js";
import type { Change } from "../formats/debezium/changes.js";
import { listFields } from "../formats/field-names.js";
import type { FileRecord } from "../formats/files/record.js";
import { partitionKeyText } from "../sinks/event-hub/partition-key.js";
import { asBuffer } from "../values/storable.js";
import { invalidUse } from "./input-files.js";
import { counted } from "./terminal.js";

export const readJsonBody = createBodyReader({}, "a JSON record");
const readChangeBody = createBodyReader({ format: "debezium" }, "a change");

/** What kept a captured event with others in its hub, if anything did. */
export function capturedKeyOf({ captured }: FileRecord): string | undefined {
  const kafkaKey = captured?.systemProperties["x-opt-kafka-key"];
  const text = kafkaKey instanceof Uint8Array ? Buffer.from(kafkaKey).toString() : kafkaKey;
  return captured?.partitionKey ?? text?.toString();
}

/** `--partition-key`: finds one field in each event, and counts the events that lack it. */
export class PartitionKeyField {
  readonly #field: string;
  readonly #path: readonly string[];
  #found = 0;
  #missing = 0;
  #fields: string | undefined;

  constructor(field: string) {
    this.#field = field;
    this.#path = field.split(".");
  }

  /**
   * Events with no key, or a null one, share the empty key, so that they stay together. The field
   * is looked for in the body as it is written, and then in its first record as the source reads it.
   */
  keyOf(body: Uint8Array, readBody?: BodyReader): string {
    const readers = readBody?.options.format === "csv" ? [readBody] : [readJsonBody, readBody];
    let record: unknown;
    for (const read of readers) {
      const records = recordsOf(body, read ?? readerForSending(body));
      // A tombstone holds nothing that could be parted from its key.
      if (records?.length === 0 && read !== readJsonBody) return partitionKeyText(null);
      record = records?.[0] ?? record;
      // A CSV column may have a period in its name.
      const whole = fieldOf(record, this.#field);
      const value = whole === undefined ? this.#path.reduce(fieldOf, record) : whole;
      if (value === undefined) continue;
      this.#found++;
      return partitionKeyText(value);
    }
    this.#missing++;
    this.#fields ??= listFields(record);
    return partitionKeyText(null);
  }

  /** Throws if no event so far has had the field. */
  check(): void {
    if (this.#found > 0 || this.#missing === 0) return;
    const advice = this.#fields
      ? `The records have these fields: ${this.#fields}.`
      : "It needs records that are JSON objects or CSV rows.";
    throw invalidUse(`--partition-key: no record has a field "${this.#field}". ${advice}`);
  }

  get notice(): string | undefined {
    if (this.#missing === 0) return undefined;
    return `${counted(this.#missing, "event")} had no field "${this.#field}", and went to partition 0.`;
  }
}

function fieldOf(value: unknown, name: string): unknown {
  const hasIt = typeof value === "object" && value !== null && Object.hasOwn(value, name);
  return hasIt ? (value as Record<string, unknown>)[name] : undefined;
}

let readAvroBody: BodyReader | undefined;

/** `send` does not know the source, but can tell Avro and Debezium's changes by their content. */
function readerForSending(body: Uint8Array): BodyReader {
  if (!isContainer(asBuffer(body))) return readChangeBody;
  return (readAvroBody ??= createBodyReader({ format: "avro" }, "an Avro record"));
}

function recordsOf(body: Uint8Array, read: BodyReader): unknown[] | undefined {
  try {
    const records = read(body);
    if (records[0] instanceof Error) return undefined;
    return read.options.format === "debezium" ? records.map((one) => (one as Change).row) : records;
  } catch {
    // The pipeline makes a dead letter of it, and says why.
    return undefined;
  }
}
