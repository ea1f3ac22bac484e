import { Refusal } from "../../errors.js";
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

export function stamperFor(source: SourceSettings, _logger: Logger): Stamper {
  return (value, uid, origin, watermarkMs, slot) =>
    new Item(value, uid, timeOf(source, value, origin), origin, watermarkMs, watermarkMs, slot);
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
