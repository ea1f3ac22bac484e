import type { StandardSchemaV1 } from "@standard-schema/spec";
import { messageOf, Refusal } from "../errors.js";
import { readKafkaHeaders } from "../formats/kafka-headers.js";
import type { SourceSettings } from "../pipeline/nodes.js";
import type { HubEvent } from "../ports/hub.js";
import { formatDuration } from "../values/duration.js";
import type { EventOrigin } from "../values/metadata.js";
import type { Evaluation, Refused } from "./evaluation.js";
import { describeOrigin, Item, type Origin } from "./item.js";
import { isoOf } from "./operator.js";
import { notPromise, throwIfOutage } from "./transform.js";

export interface DecodedEvents {
  readonly items: Item[];
  readonly watermarks: Float64Array;
  /** The partition's greatest event time, these events included. */
  readonly latestMs: number;
}

const MAX_ISSUES_SHOWN = 3;

/** Turns hub events into records, each with its time and its partition's watermark. */
export async function decodeEvents(
  source: SourceSettings,
  events: readonly HubEvent[],
  latestBeforeMs: number,
  evaluation: Evaluation,
): Promise<DecodedEvents> {
  const { hub, decode, schema } = source;
  const { partition } = evaluation.batch;
  const uidPrefix = `${hub}/${partition}/`;
  const items: Item[] = [];
  const watermarks = new Float64Array(events.length + 2);
  let latestMs = latestBeforeMs;
  let slot = 0;

  // Awaiting is slow, so it happens only where user code did give a promise.
  const awaitOrRefuse = async <T>(
    promise: Promise<T>,
    refused: Refused,
    isRecordAtFault?: (error: unknown) => boolean,
  ): Promise<T | typeof REFUSED> => {
    try {
      return await promise;
    } catch (error) {
      if (!isRecordAtFault?.(error)) throwIfOutage(error, hub, evaluation);
      evaluation.refuse(hub, refused, error);
      return REFUSED;
    }
  };

  for (const event of events) {
    const watermarkMs = (watermarks[++slot] = latestMs - source.watermarkDelayMs);
    const origin = { source: hub, partition, event: withHeaders(source, event) };
    const eventUid = uidPrefix + event.sequenceNumber;
    let decoded: unknown;
    try {
      decoded = decode ? decode(event.body, describeOrigin(origin)) : source.readBody(event.body);
    } catch (error) {
      evaluation.refuse(hub, { origin, uid: eventUid }, error);
      continue;
    }
    if (decoded instanceof Promise)
      decoded = await awaitOrRefuse(decoded, { origin, uid: eventUid });
    if (decoded === REFUSED) continue;

    const records: unknown[] = Array.isArray(decoded) ? decoded : [decoded];
    for (let index = 0; index < records.length; index++) {
      const uid = records.length === 1 ? eventUid : `${eventUid}.${index}`;
      const raw = records[index];
      let checked: Checked | Promise<Checked> | typeof REFUSED | undefined;
      try {
        checked = schema?.["~standard"].validate(raw);
      } catch (error) {
        evaluation.refuse(hub, { origin, uid, value: raw }, error);
        continue;
      }
      if (checked instanceof Promise) {
        const isAtFault = (error: unknown): boolean => throwsAtOnce(schema, raw, error);
        checked = await awaitOrRefuse(checked, { origin, uid, value: raw }, isAtFault);
      }
      if (checked === REFUSED) continue;
      try {
        const value = checked === undefined ? raw : validValueOf(checked);
        const timeMs = timeOf(source, value, origin);
        items.push(new Item(value, uid, timeMs, origin, watermarkMs, watermarkMs, slot));
        if (timeMs > latestMs) latestMs = timeMs;
      } catch (error) {
        evaluation.refuse(hub, { origin, uid, value: raw }, error);
      }
    }
  }
  watermarks[0] = latestBeforeMs - source.watermarkDelayMs;
  watermarks[slot + 1] = latestMs - source.watermarkDelayMs;
  return { items, watermarks, latestMs };
}

const REFUSED = Symbol("refused");

type Checked = StandardSchemaV1.Result<unknown>;

function withHeaders(source: SourceSettings, event: HubEvent): HubEvent {
  if (!source.kafkaHeaders || event.properties === undefined) return event;
  return { ...event, properties: readKafkaHeaders(event.properties) };
}

/** zod rejects a promise even if a transform threw at once. No retry can help such a record. */
function throwsAtOnce(schema: unknown, record: unknown, error: unknown): boolean {
  try {
    (schema as { safeParse?(record: unknown): unknown }).safeParse?.(record);
    return false;
  } catch (again) {
    return messageOf(again) === messageOf(error);
  }
}

function validValueOf(checked: Checked): unknown {
  if (checked.issues === undefined) return checked.value;
  const shown = checked.issues.slice(0, MAX_ISSUES_SHOWN).map(({ path, message }) => {
    const names = path?.map((part) => String(typeof part === "object" ? part.key : part)) ?? [];
    return names.length > 0 ? `${names.join(".")}: ${message}` : message;
  });
  const more = checked.issues.length - shown.length;
  throw new Refusal("SCHEMA_MISMATCH", shown.join("; ") + (more > 0 ? `; and ${more} more` : ""));
}

function timeOf(source: SourceSettings, value: unknown, origin: Origin): number {
  const { eventTime, maxEarlyMs } = source;
  const { enqueuedAtMs } = origin.event;
  if (eventTime === undefined) return enqueuedAtMs;
  const described = eventTime.length === 1 ? undefined : describeOrigin(origin);
  const timeMs = source.readTime(notPromise(eventTime(value, described as EventOrigin)));
  if (timeMs <= enqueuedAtMs + maxEarlyMs) return timeMs;
  throw new Refusal(
    "TOO_EARLY",
    `its time ${isoOf(timeMs)} is over ${formatDuration(maxEarlyMs)} after the hub took it, at ` +
      `${isoOf(enqueuedAtMs)}. Correct the sender's clock or the source's timeZone, or raise maxEarly`,
  );
}
