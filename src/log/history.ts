import type { BlobStore } from "../ports/blob-store.js";
import { damaged } from "./frame.js";
import { indexOf, type ShardPaths } from "./paths.js";
import type { LogRecord } from "./records.js";
import { readSegment } from "./segment.js";

/** Every record of a shard that clean-up has left, oldest first. */
export async function* readHistory(
  store: BlobStore,
  paths: ShardPaths,
): AsyncGenerator<{ readonly segment: string; readonly record: LogRecord }> {
  const folder = paths.segment("");
  const written: string[] = [];
  for await (const { name, size } of store.list(folder)) {
    // A segment whose seal lost its race is never appended to.
    if (size > 0) written.push(name.slice(folder.length));
  }
  // Clean-up that was cut short can leave stray old segments, so start after the last hole.
  const first = written.findLastIndex(
    (name, i) => indexOf(name) !== indexOf(written[i - 1] ?? "") + 1,
  );
  for (let segment = written[first]; segment !== undefined;) {
    const current: string = segment;
    segment = undefined;
    for await (const entry of readSegment(store, paths, { segment: current, byte: 0 })) {
      if ("missingBlob" in entry)
        throw damaged(entry.missingBlob, "is missing, or just cleaned up");
      if (entry.record.kind === "seal") segment = entry.record.next;
      yield { segment: current, record: entry.record };
    }
  }
}
