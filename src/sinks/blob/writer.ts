import { OnceflowError } from "../../errors.js";
import type { BlobStore } from "../../ports/blob-store.js";
import type { BatchInfo, WritingBatch } from "../../ports/sink.js";
import { finishParts, Resumable } from "../../async/parts.js";
import { checkLoggedFormat } from "../logged-format.js";
import { FORMAT, type PreparedFiles } from "./prepared.js";

const CONCURRENT_UPLOADS = 8;

/** Each conflict means that another writer got further, so a long run of them is an outage. */
const MAX_CONFLICTS = 10;

interface Sighting extends Pick<BatchInfo, "generation" | "batchId"> {
  readonly etag: string;
}

interface Progress {
  readonly pending: Set<PreparedFiles["files"][number]>;
  /** Whether another process may have got partway, so that a look can save an upload. */
  readonly looksFirst: boolean;
}

/** Delivers logged files. Any of them may be repeated, late, or raced by another writer. */
export class BlobWriter {
  readonly #store: BlobStore;
  /** One entry per shard, and only for `complete` results. A stale one fails its condition. */
  readonly #written = new Map<string, Sighting>();
  readonly #writes = new Resumable<Progress>();

  constructor(store: BlobStore) {
    this.#store = store;
  }

  async write(prepared: PreparedFiles, batch: WritingBatch): Promise<void> {
    const { format, contentType, replaces, files } = prepared;
    const { isReplay, signal } = batch;
    checkLoggedFormat(format, FORMAT, "a blob sink");
    const begin = () => ({ pending: new Set(files), looksFirst: isReplay && files.length > 1 });
    await this.#writes.run(prepared, signal, begin, ({ pending, looksFirst }) =>
      finishParts(pending, CONCURRENT_UPLOADS, signal, async ([path, bytes]) => {
        if (replaces) return this.#advance(path, bytes, contentType, batch);
        // The path names the batch, so a blob there, or a conflict, means these very bytes.
        if (looksFirst && (await this.#look(path, signal))) return;
        signal?.throwIfAborted();
        await this.#store.create(path, bytes, { contentType, signal });
      }),
    );
  }

  /** The write is conditional on the very blob that was judged older, so it is never a step back. */
  async #advance(
    path: string,
    bytes: Uint8Array,
    contentType: string,
    { generation, batchId, signal }: WritingBatch,
  ): Promise<void> {
    const metadata = { generation: String(generation), batch_id: String(batchId) };
    const options = { contentType, metadata, signal };
    let seen = this.#written.get(path) ?? (await this.#look(path, signal));
    for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
      if (seen && (seen.generation - generation || seen.batchId - batchId) >= 0) return;
      signal?.throwIfAborted();
      const outcome = seen
        ? await this.#store.replace(path, bytes, seen.etag, options)
        : await this.#store.create(path, bytes, options);
      if (outcome.kind === "written") {
        this.#written.set(path, { etag: outcome.etag, generation, batchId });
        return;
      }
      seen = await this.#look(path, signal);
    }
    throw new OnceflowError(
      "SINK_FAILED",
      `the blob ${path} kept changing while it was being written. Stop whatever else writes it.`,
    );
  }

  /** The path is this shard's alone, so a blob that has lost its metadata counts as oldest. */
  async #look(path: string, signal: AbortSignal | undefined): Promise<Sighting | undefined> {
    signal?.throwIfAborted();
    const info = await this.#store.stat(path, signal);
    if (!info) return undefined;
    const { generation, batch_id: batchId } = info.metadata;
    return { etag: info.etag, generation: Number(generation) || 0, batchId: Number(batchId) || 0 };
  }
}
