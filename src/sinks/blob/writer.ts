import { OnceflowError } from "../../errors.js";
import type { BlobStore } from "../../ports/blob-store.js";
import type { BatchInfo } from "../../ports/sink.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { checkLoggedFormat } from "../logged-format.js";
import { FORMAT, type PreparedFiles } from "./prepared.js";

const CONCURRENT_UPLOADS = 8;

/** Each conflict means that another writer got further, so a long run of them is an outage. */
const MAX_CONFLICTS = 10;

interface Sighting extends Pick<BatchInfo, "generation" | "batchId"> {
  readonly etag: string;
}

/** Delivers logged files. Any of them may be repeated, late, or raced by another writer. */
export class BlobWriter {
  readonly #store: BlobStore;
  /** One entry per shard, and only for `complete` results. A stale one fails its condition. */
  readonly #written = new Map<string, Sighting>();

  constructor(store: BlobStore) {
    this.#store = store;
  }

  async write(prepared: PreparedFiles, batch: BatchInfo): Promise<void> {
    const { format, contentType, replaces, files } = prepared;
    checkLoggedFormat(format, FORMAT, "a blob sink");
    await mapConcurrently(files, CONCURRENT_UPLOADS, async ([path, bytes]) => {
      if (replaces) await this.#advance(path, bytes, contentType, batch);
      // The path names the batch, so a conflict means that these very bytes are there.
      else await this.#store.create(path, bytes, { contentType });
    });
  }

  /** The write is conditional on the very blob that was judged older, so it is never a step back. */
  async #advance(
    path: string,
    bytes: Uint8Array,
    contentType: string,
    { generation, batchId }: BatchInfo,
  ): Promise<void> {
    const metadata = { generation: String(generation), batch_id: String(batchId) };
    let seen = this.#written.get(path) ?? (await this.#look(path));
    for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
      if (seen && (seen.generation - generation || seen.batchId - batchId) >= 0) return;
      const outcome = seen
        ? await this.#store.replace(path, bytes, seen.etag, { contentType, metadata })
        : await this.#store.create(path, bytes, { contentType, metadata });
      if (outcome.kind === "written") {
        this.#written.set(path, { etag: outcome.etag, generation, batchId });
        return;
      }
      seen = await this.#look(path);
    }
    throw new OnceflowError(
      "SINK_FAILED",
      `the blob ${path} kept changing while it was being written. Stop whatever else writes it.`,
    );
  }

  /** The path is this shard's alone, so a blob that has lost its metadata counts as oldest. */
  async #look(path: string): Promise<Sighting | undefined> {
    const info = await this.#store.stat(path);
    if (!info) return undefined;
    const { generation, batch_id: batchId } = info.metadata;
    return { etag: info.etag, generation: Number(generation) || 0, batchId: Number(batchId) || 0 };
  }
}
