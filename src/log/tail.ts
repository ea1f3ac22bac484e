import type { BlobStore } from "../ports/blob-store.js";
import { readCheckpoint } from "./checkpoint.js";
import { damaged, lastFrameStartIn } from "./frame.js";
import type { ShardPaths } from "./paths.js";
import { lastSummaryIn, USUAL_SUMMARY_BYTES } from "./record-codec.js";
import type { Head, LogRecord } from "./records.js";
import type { LogPlace } from "./segment.js";

/** The end of a shard's log, which can be learnt without loading the shard. */
export interface Tail {
  readonly end: LogPlace;
  readonly head: Head;
  /** An empty segment counts as following a seal. */
  readonly lastKind: LogRecord["kind"];
}

/** Starting from a tail that was read before, an unchanged log costs one call. */
export async function readTail(store: BlobStore, paths: ShardPaths, known?: Tail): Promise<Tail> {
  let tail = known;
  let failed: { segment: string; path: string } | undefined;
  for (let startedAt: string | undefined; ;) {
    if (tail === undefined) {
      const { segment, head } = await readCheckpoint(store, paths);
      if (failed?.segment === segment) throw damaged(failed.path, "is missing");
      tail = { end: { segment, byte: 0 }, head, lastKind: "seal" };
      startedAt = segment;
    }
    const { segment, byte }: LogPlace = tail.end;
    const path = paths.segment(segment);
    const size = (await store.stat(path))?.size;
    if (size === byte) return tail;

    const blob = size === undefined ? undefined : await readEnd(store, path, size);
    if (blob === undefined) {
      failed = startedAt === undefined ? undefined : { segment: startedAt, path };
      tail = undefined;
      continue;
    }
    const { kind, head, next } = lastSummaryIn(blob.bytes, path);
    if (head.recordNumber <= tail.head.recordNumber) throw damaged(path, "has lost records");
    if (next === undefined) {
      return { end: { segment, byte: blob.fromByte + blob.bytes.length }, head, lastKind: kind };
    }
    tail = { end: { segment: next, byte: 0 }, head, lastKind: "seal" };
  }
}

/** Enough of a segment's end to hold its last frame. */
async function readEnd(
  store: BlobStore,
  path: string,
  size: number,
): Promise<{ bytes: Uint8Array; fromByte: number } | undefined> {
  for (let fromByte = Math.max(0, size - USUAL_SUMMARY_BYTES); ;) {
    const blob = await store.read(path, fromByte);
    if (blob === undefined) return undefined;
    const startByte = lastFrameStartIn(blob.bytes);
    if (startByte >= 0 || fromByte === 0) return { bytes: blob.bytes, fromByte };
    fromByte = Math.max(0, fromByte + startByte);
  }
}
