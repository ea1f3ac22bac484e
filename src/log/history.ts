import type { BlobStore } from "../ports/blob-store.js";
import { damaged } from "./frame.js";
import { indexOf, type ShardPaths } from "./paths.js";
import type { LogRecord } from "./records.js";
import { readSegment } from "./segment.js";

/** The unbroken run of segments that leads up to the log's end, oldest first. None is empty. */
export async function retainedSegments(store: BlobStore, paths: ShardPaths): Promise<string[]> {
  const folder = paths.segment("");
  const written: string[] = [];
  for await (const { name, size } of store.list(folder)) {
    // A segment whose seal lost its race is never appended to.
    if (size > 0 && indexOf(name) >= 0) written.push(name.slice(folder.length));
  }
  // Clean-up that was cut short can leave stray old segments, so start after the last hole.
  const followsHole = (name: string, i: number): boolean =>
    indexOf(name) !== indexOf(written[i - 1] ?? "") + 1;
  return written.slice(written.findLastIndex(followsHole));
}

/** Every record of a shard that clean-up has left, oldest first. It never leaves one out. */
export async function* readHistory(
  store: BlobStore,
  paths: ShardPaths,
  retained?: readonly string[],
): AsyncGenerator<{ readonly segment: string; readonly record: LogRecord }> {
  const segments = retained ?? (await retainedSegments(store, paths));
  let last: LogRecord | undefined;
  for (let next = segments[0]; next !== undefined;) {
    const segment: string = next;
    next = undefined;
    for await (const entry of readSegment(store, paths, { segment, byte: 0 })) {
      if ("missingBlob" in entry) {
        throw damaged(entry.missingBlob, "is missing, unless it was cleaned up just now");
      }
      const { record } = entry;
      if (last && record.head.recordNumber !== last.head.recordNumber + 1) {
        throw damaged(paths.segment(segment), `lacks record ${last.head.recordNumber + 1}`);
      }
      if (record.kind === "seal") next = record.next;
      last = record;
      yield { segment, record };
    }
    // A later segment was written to before we listed it, so this one had its seal by then.
    if (next === undefined && indexOf(segment) < indexOf(segments.at(-1) ?? "")) {
      throw damaged(paths.segment(segment), "has lost records from its end");
    }
  }
}
