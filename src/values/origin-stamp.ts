import type { Properties } from "../ports/hub.js";
import type { BatchInfo } from "../ports/sink.js";

/**
 * `eventHubSink` may send an event twice, so it stamps each with its sender and its place in that
 * sender's order. A pipeline that reads the hub keeps the last place that it has seen from each
 * sender, and drops any event that is not past it.
 */
export interface OriginStamp {
  readonly sender: string;
  readonly place: readonly [batchId: number, index: number];
}

const SENDER = "onceflow-sender";
const PLACE = "onceflow-place";

export function stampProperties(batch: BatchInfo, index: number): Record<string, string> {
  const { pipeline, generation, sink, stage, partition, batchId } = batch;
  return {
    [SENDER]: [pipeline, generation, encodeURIComponent(sink), stage, partition].join("/"),
    [PLACE]: `${batchId}/${index}`,
  };
}

export function stampIn(properties: Properties | undefined): OriginStamp | undefined {
  const sender = properties?.[SENDER];
  const place = properties?.[PLACE];
  if (typeof sender !== "string" || typeof place !== "string") return undefined;
  const match = /^(\d{1,15})\/(\d{1,15})$/.exec(place);
  return match ? { sender, place: [Number(match[1]), Number(match[2])] } : undefined;
}
