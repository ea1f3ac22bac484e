// Decodes what an Event Hubs trigger (many, binary) hands to its function.
//
// Each event's metadata comes from `systemPropertiesArray`. The other arrays cannot be trusted:
// `partitionKeyArray` leaves out events with no key, and the library parses every text in it and
// in `offsetArray` as JSON, so the key "1e3" arrives as 1000.
import { OnceflowError } from "../errors.js";
import { ArrivedEvent, type HubEvent } from "../ports/hub.js";
import { canonicalProperties, canonicalSystemProperties } from "../values/properties.js";

type Fields = Readonly<Record<string, unknown>>;

export interface TriggerBatch {
  readonly partition: string;
  readonly events: HubEvent[];
}

/** Throws INVALID_TRIGGER on anything that does not line up: a guess could lose an event. */
export function decodeTrigger(bodies: unknown, metadata: Fields | undefined): TriggerBatch {
  if (!Array.isArray(bodies) || !bodies.every((body) => body instanceof Uint8Array)) {
    throw invalid('bodies that are not a list of bytes (cardinality "many", dataType "binary")');
  }
  const context = metadata?.partitionContext ?? metadata?.triggerPartitionContext;
  const partition = isFields(context) ? context.partitionId : undefined;
  if (typeof partition !== "string" || partition === "") throw invalid("no partition id");
  if (bodies.length === 0) return { partition, events: [] };

  const column = (name: string): readonly unknown[] => {
    const values = metadata?.[name];
    if (Array.isArray(values) && values.length === bodies.length) return values;
    const found = Array.isArray(values) ? `${values.length} entries in` : "no";
    throw invalid(`${bodies.length} bodies but ${found} ${name}`);
  };
  const systemProperties = column("systemPropertiesArray");
  const properties = column("propertiesArray");
  const sequenceNumbers = column("sequenceNumberArray");

  let previous = -1;
  const events = bodies.map((body, index): HubEvent => {
    const system = systemProperties[index];
    const own = properties[index] ?? {};
    if (!isFields(system) || !isFields(own)) throw invalid(`no properties for event ${index}`);

    const sequenceNumber = toSequenceNumber(system.sequenceNumber);
    if (sequenceNumber === undefined) throw invalid(`no sequence number for event ${index}`);
    if (sequenceNumber !== toSequenceNumber(sequenceNumbers[index])) {
      throw invalid(`two different sequence numbers for event ${index}`);
    }
    if (sequenceNumber <= previous) {
      throw invalid(`sequence number ${sequenceNumber} after ${previous}`);
    }
    previous = sequenceNumber;

    const enqueuedAtMs = toEpochMs(system.enqueuedTimeUtc);
    if (enqueuedAtMs === undefined) throw invalid(`no readable enqueued time for event ${index}`);
    const partitionKey = system.partitionKey ?? undefined;
    if (partitionKey !== undefined && typeof partitionKey !== "string") {
      throw invalid(`a partition key that is not text for event ${index}`);
    }
    return new ArrivedEvent(
      sequenceNumber,
      enqueuedAtMs,
      body,
      partitionKey,
      canonicalProperties(own),
      canonicalSystemProperties(system),
    );
  });
  return { partition, events };
}

/** Some releases of the Node worker send a 64-bit integer as its two signed halves. */
function toSequenceNumber(value: unknown): number | undefined {
  const number =
    isFields(value) && Number.isInteger(value.low) && Number.isInteger(value.high)
      ? (value.high as number) * 2 ** 32 + ((value.low as number) >>> 0)
      : value;
  return typeof number === "number" && Number.isSafeInteger(number) && number >= 0
    ? number
    : undefined;
}

const HOST_TIME = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,7}))?(Z|[+-]\d\d:\d\d)?$/;

/** The host writes UTC with no zone, which `Date.parse` alone would read as local time. */
function toEpochMs(value: unknown): number | undefined {
  const [, seconds, fraction = "", zone = "Z"] =
    (typeof value === "string" && HOST_TIME.exec(value)) || [];
  const ms = Date.parse(`${seconds}.${fraction.padEnd(3, "0").slice(0, 3)}${zone}`);
  return seconds === undefined || Number.isNaN(ms) ? undefined : ms;
}

function isFields(value: unknown): value is Fields {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function invalid(found: string): OnceflowError {
  return new OnceflowError(
    "INVALID_TRIGGER",
    `the Event Hubs trigger delivered ${found}. Nothing was processed, and the batch will be ` +
      "retried. Check that host.json names the extension bundle [4.0.0, 5.0.0), and that no " +
      "hook changes the function's inputs.",
  );
}
