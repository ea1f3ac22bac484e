import { Refusal } from "../../errors.js";
import { TimeReading } from "../../formats/time/reading.js";
import { formatDuration } from "../../options/duration.js";
import type { SourceSettings } from "../../pipeline/nodes.js";
import type { Logger } from "../../ports/services.js";
import type { EventOrigin } from "../../values/metadata.js";
import { describeOrigin, Item, type Origin } from "../runtime/item.js";
import { isoOf } from "../runtime/operator.js";
import { notPromise } from "./transform.js";

/** Makes a source's record, with its event time, or throws if it has no usable one. */
export type Stamper = (
  value: unknown,
  uid: string | undefined,
  origin: Origin,
  watermarkMs: number,
  slot: number,
) => Item;

/** The sources that this process has warned of, by their readers, since settings get copied. */
const doubted = new WeakSet<SourceSettings["readTime"]>();

export function stamperFor(source: SourceSettings, logger: Logger): Stamper {
  const reading = new TimeReading();
  return (value, uid, origin, watermarkMs, slot) => {
    const timeMs = timeOf(source, value, origin, reading);
    const item = new Item(value, uid, timeMs, origin, watermarkMs, watermarkMs, slot);
    item.finerNs = reading.finerNs;
    if (reading.doubt !== undefined && !doubted.has(source.readTime)) {
      doubted.add(source.readTime);
      logger.warn(`The time of ${item.uid} was read as ${isoOf(timeMs)}, ${reading.doubt}.`);
    }
    return item;
  };
}

function timeOf(
  source: SourceSettings,
  value: unknown,
  origin: Origin,
  reading: TimeReading,
): number {
  const { eventTime, maxEarlyMs } = source;
  const { enqueuedAtMs } = origin.event;
  if (eventTime === undefined) return enqueuedAtMs;
  const described = eventTime.length === 1 ? undefined : describeOrigin(origin);
  reading.value = notPromise(eventTime(value, described as EventOrigin));
  const timeMs = source.readTime(reading);
  if (timeMs <= enqueuedAtMs + maxEarlyMs) return timeMs;
  throw new Refusal(
    "TOO_EARLY",
    `its time ${isoOf(timeMs)} is over ${formatDuration(maxEarlyMs)} after the hub took it, at ` +
      `${isoOf(enqueuedAtMs)}. Correct the sender's clock or the source's timeZone, or raise maxEarly`,
  );
}
