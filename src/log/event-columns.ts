import type { HubEvent, Properties } from "../ports/hub.js";

type Extras = [
  index: number,
  partitionKey: string | null,
  properties: Properties | null,
  systemProperties: Properties | null,
];

/** Events as they are stored: by column, since that is smaller and quicker to encode. */
export interface EventColumns {
  /** Each number is the difference from the one before; the first counts from 0. */
  readonly sequenceNumbers: number[];
  readonly enqueuedTimes: number[];
  readonly bodySizes: number[];
  readonly bodies: Uint8Array;
  /** Only for events that have any. */
  readonly extras: Extras[];
}

export function toColumns(events: readonly HubEvent[]): EventColumns {
  const differences = (of: (event: HubEvent) => number): number[] =>
    events.map((event, i) => of(event) - (i === 0 ? 0 : of(events[i - 1] as HubEvent)));
  const extras: Extras[] = [];
  events.forEach(({ partitionKey, properties, systemProperties }, index) => {
    if ((partitionKey ?? properties ?? systemProperties) === undefined) return;
    extras.push([index, partitionKey ?? null, properties ?? null, systemProperties ?? null]);
  });
  return {
    sequenceNumbers: differences((event) => event.sequenceNumber),
    enqueuedTimes: differences((event) => event.enqueuedAtMs),
    bodySizes: events.map((event) => event.body.length),
    bodies: Buffer.concat(events.map((event) => event.body)),
    extras,
  };
}

export function fromColumns(columns: EventColumns): HubEvent[] {
  let sequenceNumber = 0;
  let enqueuedAtMs = 0;
  let offset = 0;
  const events = columns.bodySizes.map((size, index): HubEvent => ({
    sequenceNumber: (sequenceNumber += columns.sequenceNumbers[index] as number),
    enqueuedAtMs: (enqueuedAtMs += columns.enqueuedTimes[index] as number),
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
