import type { BlobStore } from "../ports/blob-store.js";
import { soleFrameOf } from "./frame.js";
import type { ShardPaths } from "./paths.js";
import { storedRecordsIn, toRecord } from "./record-codec.js";
import type { LogRecord } from "./records.js";

/** A place in a shard's log, between two records. */
export interface LogPlace {
  readonly segment: string;
  readonly byte: number;
}

export type SegmentEntry =
  | { readonly record: LogRecord; readonly segmentBytes: number; readonly spillBytes: number }
  /** Clean-up has passed, or else the log is damaged. Nothing follows this entry. */
  | { readonly missingBlob: string };

/** The records of one segment from a place on, with their spills read in. */
export async function* readSegment(
  store: BlobStore,
  paths: ShardPaths,
  from: LogPlace,
): AsyncGenerator<SegmentEntry, void, void> {
  const path = paths.segment(from.segment);
  const blob = await store.read(path, from.byte);
  if (blob === undefined) return yield { missingBlob: path };
  for (const { summary, body, byteLength } of storedRecordsIn(blob.bytes, path)) {
    if (summary.body?.spill === undefined) {
      yield { record: toRecord(summary, body, path), segmentBytes: byteLength, spillBytes: 0 };
      continue;
    }
    const spillPath = paths.spill(summary.body.spill);
    const spill = await store.read(spillPath);
    if (spill === undefined) return yield { missingBlob: spillPath };
    const record = toRecord(summary, soleFrameOf(spill.bytes, spillPath), spillPath);
    yield { record, segmentBytes: byteLength, spillBytes: spill.bytes.length };
  }
}
