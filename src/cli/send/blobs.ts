import { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { readInputFile } from "../../formats/files/input-file.js";
import type { BlobInfo, BlobStore } from "../../ports/blob-store.js";
import type { FileFlags } from "../flags.js";
import { invalidUse } from "../input-files.js";
import { counted } from "../terminal.js";
import { type BlobLedger, LEDGER_PREFIX } from "./blob-ledger.js";
import type { Retry } from "./retry.js";
import type { Sender } from "./sender.js";

/** A blob is read whole, so that all of its events come from one version of it. */
const MAX_BLOB_BYTES = 256 * 1024 * 1024;

export interface BlobFeed {
  readonly store: BlobStore;
  readonly container: string;
  readonly prefix: string;
  readonly ledger: BlobLedger;
  readonly sender: Sender;
  readonly fileFlags: FileFlags;
  /** Whatever else decides an event's partition. */
  readonly routing: unknown;
  /** Undefined to look only once. */
  readonly watchMs: number | undefined;
  readonly retry: Retry;
  readonly signal: AbortSignal;
  readonly say: (message: string) => void;
}

/** Sends each blob under the prefix that has not been sent, in order of name. */
export async function sendFromBlobs(feed: BlobFeed): Promise<void> {
  const { container, prefix, ledger, watchMs, retry, signal, say } = feed;
  await retry(() => ledger.load());
  const changed = new Set<string>();
  for (let isFirst = true; ; isFirst = false) {
    const blobs = await retry(() => listBlobs(feed));
    const fresh = blobs.filter((blob) => ledger.statusOf(blob) === "new");
    if (isFirst) {
      say(
        `${container}/${prefix} holds ${counted(blobs.length, "blob")}, ${fresh.length} of them new.`,
      );
    }
    for (const { name } of blobs.filter((blob) => ledger.statusOf(blob) === "changed")) {
      if (!changed.has(name)) say(`${container}/${name} has changed, and is not sent again.`);
      changed.add(name);
    }
    const isBegun = ({ name }: BlobInfo): number => Number(name === ledger.lastClaimed);
    for (const blob of fresh.sort((a, b) => isBegun(b) - isBegun(a))) {
      signal.throwIfAborted();
      await sendBlob(feed, blob);
    }
    if (watchMs === undefined) return;
    await sleep(watchMs, undefined, { signal });
  }
}

/** An empty blob may be a folder, or one that is yet to be written. */
async function listBlobs({ store, prefix }: BlobFeed): Promise<BlobInfo[]> {
  const blobs: BlobInfo[] = [];
  for await (const blob of store.list(prefix)) {
    if (blob.size > 0 && !blob.name.startsWith(LEDGER_PREFIX)) blobs.push(blob);
  }
  return blobs;
}

async function sendBlob(feed: BlobFeed, blob: BlobInfo): Promise<void> {
  const { store, ledger, sender, fileFlags, routing, retry, say } = feed;
  const name = `${feed.container}/${blob.name}`;
  if (blob.size > MAX_BLOB_BYTES) {
    throw invalidUse(`${name} is over the limit of 256 MiB. Split it, or send it as a file.`);
  }
  const stored = await retry(() => store.read(blob.name));
  if (stored === undefined) return;
  const read = (notice?: (message: string) => void): ReturnType<typeof readInputFile> =>
    readInputFile(Readable.from([stored.bytes]), { ...fileFlags, name, notice });
  // A blob that turns out bad halfway would have its first half sent again once it is corrected.
  for await (const records of read()) void records;

  const series = await retry(() => ledger.claim(blob.name, [stored.etag, fileFlags, routing]));
  for await (const records of read(say)) {
    await sender.send(records, series, { name, needsKeys: true });
  }
  await retry(() => ledger.markSent(blob.name, stored.etag));
}
