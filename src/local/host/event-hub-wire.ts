// The shapes in which the Functions host sends events to its worker. Their quirks are kept on
// purpose, so that code which would lose data in Azure loses it here too.
import type { ReceivedEventData } from "@azure/event-hubs";
import type { ReceivedBatch } from "../../azure/hub-listener.js";
import { toHubEvent } from "../../azure/received-event.js";
import type { TypedData } from "./core-api.js";
import type { TriggerInput } from "./invocation.js";

export interface WireOptions {
  readonly consumerGroup: string;
  readonly dataType: string | undefined;
  /** The worker capability `IncludeEmptyEntriesInMessagePayload`. */
  readonly keepsEmptyEntries: boolean;
}

type Batch = Omit<ReceivedBatch, "signal">;

export function manyEventsInput(batch: Batch, options: WireOptions): TriggerInput {
  const events = batch.events.map(wireEvent);
  // Like the real host, this may drop empty entries, which puts the array out of step with the
  // others.
  const texts = (values: (string | null)[]): TypedData => ({
    collectionString: {
      string: values.map((value) => value ?? "").filter((v) => v || options.keepsEmptyEntries),
    },
  });
  const bodies = events.map(({ body }) => body);
  return {
    data:
      options.dataType === "binary"
        ? { collectionBytes: { bytes: bodies } }
        : options.dataType === "string"
          ? texts(bodies.map((body) => body.toString()))
          : json(bodies.map(parseBody)),
    triggerMetadata: {
      ...partitionContexts(batch, options),
      PartitionKeyArray: texts(events.map(({ system }) => system.PartitionKey)),
      OffsetArray: texts(events.map(({ system }) => String(system.Offset))),
      OffsetStringArray: texts(events.map(({ system }) => system.OffsetString)),
      SequenceNumberArray: {
        collectionSint64: { sint64: events.map(({ system }) => system.SequenceNumber) },
      },
      EnqueuedTimeUtcArray: json(events.map(({ system }) => system.EnqueuedTimeUtc)),
      PropertiesArray: json(events.map(({ properties }) => properties)),
      SystemPropertiesArray: json(events.map(({ system }) => system)),
    },
  };
}

export function oneEventInput(
  batch: Batch,
  event: ReceivedEventData,
  options: WireOptions,
): TriggerInput {
  const { body, properties, system } = wireEvent(event);
  return {
    data: options.dataType === "binary" ? { bytes: body } : { string: body.toString() },
    triggerMetadata: {
      ...partitionContexts(batch, options),
      ...(system.PartitionKey !== null && { PartitionKey: { string: system.PartitionKey } }),
      Offset: { string: String(system.Offset) },
      OffsetString: { string: system.OffsetString },
      SequenceNumber: { int: system.SequenceNumber },
      EnqueuedTimeUtc: json(system.EnqueuedTimeUtc),
      Properties: json(properties),
      SystemProperties: json(system),
    },
  };
}

function wireEvent(received: ReceivedEventData) {
  const { body, sequenceNumber, enqueuedAtMs, partitionKey, ...event } = toHubEvent(received);
  const offset = String(received.offset);
  // .NET trims a fraction's zeros, and gives a DateTime of unspecified kind no zone.
  const time = new Date(enqueuedAtMs).toISOString().replace(/\.?0*Z$/, "");
  return {
    body: Buffer.from(body.buffer, body.byteOffset, body.byteLength),
    properties: event.properties ?? {},
    system: {
      ...event.systemProperties,
      "x-opt-sequence-number": sequenceNumber,
      "x-opt-offset": offset,
      "x-opt-enqueued-time": `${time}+00:00`,
      "x-opt-partition-key": partitionKey,
      SequenceNumber: sequenceNumber,
      Offset: /^\d+$/.test(offset) ? Number(offset) : -1,
      OffsetString: offset,
      PartitionKey: partitionKey ?? null,
      EnqueuedTimeUtc: time,
    },
  };
}

function partitionContexts(batch: Batch, options: WireOptions): Record<string, TypedData> {
  const context = json({
    FullyQualifiedNamespace: batch.fullyQualifiedNamespace,
    EventHubName: batch.hub,
    ConsumerGroup: options.consumerGroup,
    PartitionId: batch.partition,
    IsCheckpointingAfterInvocation: batch.isCheckpointing,
  });
  return { TriggerPartitionContext: context, PartitionContext: context };
}

/** With no `dataType`, one body that is not JSON fails the whole batch before the handler runs. */
function parseBody(body: Buffer, index: number): unknown {
  try {
    return body.length === 0 ? null : JSON.parse(body.toString());
  } catch {
    throw new Error(`Event ${index} of the batch is not JSON. Set the trigger's dataType.`);
  }
}

function json(value: unknown): TypedData {
  return { json: JSON.stringify(value) };
}
