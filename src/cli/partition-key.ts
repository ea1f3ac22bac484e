import { createBodyReader } from "../formats/body.js";
import { listFields } from "../formats/field-names.js";
import { partitionKeyText } from "../sinks/event-hub/partition-key.js";
import { invalidUse } from "./input-files.js";
import { counted } from "./terminal.js";

export const readJsonBody = createBodyReader({}, "a JSON record");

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

  /** Events with no key, or a null one, share the empty key, so that they stay together. */
  keyOf(body: Uint8Array, readBody = readJsonBody): string {
    let record: unknown;
    try {
      [record] = readBody(body);
    } catch {
      // The pipeline makes a dead letter of it, and says why.
    }
    // A CSV column may have a period in its name.
    const whole = fieldOf(record, this.#field);
    const value = whole === undefined ? this.#path.reduce(fieldOf, record) : whole;
    if (value === undefined) {
      this.#missing++;
      this.#fields ??= listFields(record);
    } else {
      this.#found++;
    }
    return partitionKeyText(value ?? null);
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
