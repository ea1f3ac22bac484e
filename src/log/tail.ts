import type { BlobStore } from "../ports/blob-store.js";
import { readCheckpoint } from "./checkpoint.js";
import { damaged } from "./frame.js";
import type { ShardPaths } from "./paths.js";
import { lastSummaryIn, MAX_SUMMARY_BYTES } from "./record-codec.js";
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

    const fromByte = Math.max(0, (size ?? 0) - MAX_SUMMARY_BYTES);
    const blob = size === undefined ? undefined : await store.read(path, fromByte);
    if (blob === undefined) {
      failed = startedAt === undefined ? undefined : { segment: startedAt, path };
      tail = undefined;
      continue;
    }
    const { kind, head, next } = lastSummaryIn(blob.bytes, path);
    if (head.recordNumber <= tail.head.recordNumber) throw damaged(path, "has lost records");
    if (next === undefined) {
      return { end: { segment, byte: fromByte + blob.bytes.length }, head, lastKind: kind };
    }
    tail = { end: { segment: next, byte: 0 }, head, lastKind: "seal" };
  }
}
