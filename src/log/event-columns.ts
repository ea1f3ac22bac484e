import type { HubEvent, Properties } from "../ports/hub.js";
import { fromNumberColumn, type NumberColumn, toNumberColumn } from "../values/number-column.js";

type Extras = [
  index: number,
  partitionKey: string | null,
  properties: Properties | null,
  systemProperties: Properties | null,
];

/** Events as they are stored: by column, since that is smaller and quicker to encode. */
export interface EventColumns {
  /** Every sequence number, then every enqueued time. */
  readonly numbers: NumberColumn;
  readonly bodySizes: number[];
  readonly bodies: Uint8Array;
  /** Only for events that have any. */
  readonly extras: Extras[];
}

export function toColumns(events: readonly HubEvent[]): EventColumns {
  const { length } = events;
  const numbers = new Float64Array(2 * length);
  const bodySizes = events.map((event) => event.body.length);
  // Buffer.concat takes three times as long over many small parts.
  const bodies = Buffer.allocUnsafe(bodySizes.reduce((sum, size) => sum + size, 0));
  const extras: Extras[] = [];
  for (let index = 0, offset = 0; index < length; offset += bodySizes[index++]!) {
    const event = events[index]!;
    numbers[index] = event.sequenceNumber;
    numbers[length + index] = event.enqueuedAtMs;
    bodies.set(event.body, offset);
    const { partitionKey, properties, systemProperties } = event;
    if ((partitionKey ?? properties ?? systemProperties) === undefined) continue;
    extras.push([index, partitionKey ?? null, properties ?? null, systemProperties ?? null]);
  }
  return { numbers: toNumberColumn(numbers), bodySizes, bodies, extras };
}

export function fromColumns(columns: EventColumns): HubEvent[] {
  const { length } = columns.bodySizes;
  const numbers = fromNumberColumn(columns.numbers, 2 * length);
  let offset = 0;
  const events = columns.bodySizes.map((size, index): HubEvent => ({
    sequenceNumber: numbers[index]!,
    enqueuedAtMs: numbers[length + index]!,
    body: columns.bodies.subarray(offset, (offset += size)),
  }));
  for (const [index, partitionKey, properties, systemProperties] of columns.extras) {
    Object.assign(events[index] as HubEvent, {
      partitionKey: partitionKey ?? undefined,
      properties: properties ?? undefined,
      systemProperties: systemProperties ?? undefined,
    });
  }
  return events;
}
