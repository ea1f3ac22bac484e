import type { BlobStore } from "../ports/blob-store.js";
import { lastFrameStartIn } from "./frame.js";
import type { ShardPaths } from "./paths.js";
import { lastSummaryIn } from "./record-codec.js";
import type { LogRecord } from "./records.js";
import { readSegment } from "./segment.js";
import type { Tail } from "./tail.js";

/** A frame ends with its own length. */
const LENGTH_BYTES = 4;

/** Reads the record at a tail, and nothing before it. Undefined if clean-up has passed it. */
export async function readLastRecord(
  store: BlobStore,
  paths: ShardPaths,
  { end }: Tail,
): Promise<LogRecord | undefined> {
  const path = paths.segment(end.segment);
  const readBetween = async (from: number, to: number): Promise<Uint8Array | undefined> =>
    (await store.read(path, from))?.bytes.subarray(0, to - from);

  const length = await readBetween(end.byte - LENGTH_BYTES, end.byte);
  if (length === undefined) return undefined;
  const summaryAt = end.byte - LENGTH_BYTES + lastFrameStartIn(length);
  const from = Math.max(0, summaryAt - LENGTH_BYTES);
  const bytes = await readBetween(from, end.byte);
  if (bytes === undefined) return undefined;
  const { body } = lastSummaryIn(bytes, path);
  const hasBodyBeside = body !== undefined && body.spill === undefined;
  const byte = hasBodyBeside ? from + lastFrameStartIn(bytes.subarray(0, LENGTH_BYTES)) : summaryAt;
  const { value } = await readSegment(store, paths, { ...end, byte: Math.max(0, byte) }).next();
  return value && "record" in value ? value.record : undefined;
}
