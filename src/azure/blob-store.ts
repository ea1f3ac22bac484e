import { BlobServiceClient, type BlobItem, type ContainerClient } from "@azure/storage-blob";
import { invariant } from "../errors.js";
import {
  MAX_APPEND_BYTES,
  type AppendOutcome,
  type BlobInfo,
  type BlobStore,
  type BlobWriteOptions,
  type StoredBlob,
  type WriteOutcome,
} from "../ports/blob-store.js";
import { asBuffer } from "../values/storable.js";
import type { StorageConnection } from "./storage-connection.js";
import {
  RETRIES,
  headerOf,
  missingEndpoint,
  openClient,
  serviceCodeOf,
  statusOf,
  withDeadline,
  type Requester,
  type StoreOptions,
} from "./storage-requests.js";

const NOT_FOUND = ["BlobNotFound", "ContainerNotFound"];
const NAME_TAKEN = ["BlobAlreadyExists", "ConditionNotMet"];

/** One container of the Blob service. Each call is one request, unless the container is missing. */
export class AzureBlobStore implements BlobStore {
  readonly #container: ContainerClient;
  readonly #containerWithoutRetries: ContainerClient;
  readonly #request: Requester;

  constructor(container: string, connection: StorageConnection, options: StoreOptions = {}) {
    const resource = `the container "${container}"`;
    this.#container = openService(resource, connection).getContainerClient(container);
    this.#containerWithoutRetries = openService(resource, connection, 0).getContainerClient(
      container,
    );
    this.#request = (request, signal) => withDeadline(resource, options, request, signal);
  }

  async read(name: string, fromByte = 0, signal?: AbortSignal): Promise<StoredBlob | undefined> {
    // The service refuses a range that starts at the end, which is where a log's reader mostly is.
    // Starting one byte early gets an ordinary answer, with the ETag.
    const overlap = Math.min(fromByte, 1);
    try {
      const { bytes, etag } = await this.#download(name, fromByte - overlap, signal);
      return { bytes: bytes.subarray(overlap), etag };
    } catch (error) {
      if (statusOf(error) !== 416) return expected(error, NOT_FOUND, undefined);
    }
    const info = await this.stat(name, signal);
    if (info && info.size > fromByte) return this.read(name, fromByte, signal);
    return info && { bytes: Buffer.alloc(0), etag: info.etag };
  }

  async stat(name: string, signal?: AbortSignal): Promise<BlobInfo | undefined> {
    try {
      const properties = await this.#properties(name, signal);
      return infoOf(name, properties, properties.metadata);
    } catch (error) {
      return expected(error, NOT_FOUND, undefined);
    }
  }

  async *list(prefix: string): AsyncIterable<BlobInfo> {
    let continuationToken: string | undefined;
    do {
      const page = await this.#page(prefix, continuationToken);
      for (const item of page.items) yield infoOf(item.name, item.properties, item.metadata);
      continuationToken = page.next;
    } while (continuationToken);
  }

  create(name: string, bytes: Uint8Array, options?: BlobWriteOptions): Promise<WriteOutcome> {
    const upload = () => this.#upload(name, bytes, { ifNoneMatch: "*" }, options);
    return this.#inContainer(upload, options?.signal).catch((error) =>
      expected(error, NAME_TAKEN, { kind: "conflict" }),
    );
  }

  replace(
    name: string,
    bytes: Uint8Array,
    etag: string,
    options?: BlobWriteOptions,
  ): Promise<WriteOutcome> {
    // The SDK would drop an empty condition, and overwrite whatever is there.
    if (etag === "") return Promise.resolve({ kind: "conflict" });
    return this.#upload(name, bytes, { ifMatch: etag }, options).catch((error) =>
      expected(error, ["ConditionNotMet", ...NOT_FOUND], { kind: "conflict" }),
    );
  }

  async createAppendable(name: string): Promise<void> {
    const blob = this.#containerWithoutRetries.getAppendBlobClient(name);
    const conditions = { ifNoneMatch: "*" };
    await this.#inContainer(() =>
      this.#request(({ abortSignal }) => blob.create({ abortSignal, conditions })),
    ).catch((error) => expected(error, NAME_TAKEN, undefined));
  }

  async append(name: string, bytes: Uint8Array, atByte: number): Promise<AppendOutcome> {
    if (bytes.length === 0 || bytes.length > MAX_APPEND_BYTES) {
      throw new RangeError(`an append holds 1 to ${MAX_APPEND_BYTES} bytes, not ${bytes.length}`);
    }
    const blob = this.#container.getAppendBlobClient(name);
    const conditions = { appendPosition: atByte };
    try {
      await this.#request(({ abortSignal, allowBytes }) => {
        allowBytes(bytes.length);
        return blob.appendBlock(asBuffer(bytes), bytes.length, { abortSignal, conditions });
      });
      return "appended";
    } catch (error) {
      if (serviceCodeOf(error) === "AppendPositionConditionNotMet") return "overtaken";
      return expected(error, NOT_FOUND, "missing");
    }
  }

  async delete(name: string): Promise<void> {
    await this.#request(({ abortSignal }) =>
      this.#container.deleteBlob(name, { abortSignal, deleteSnapshots: "include" }),
    ).catch((error) => expected(error, NOT_FOUND, undefined));
  }

  /** Every answer is dated, even "not found". Asking about a blob needs the fewest rights. */
  async serviceTimeMs(): Promise<number> {
    const timeMs = await this.#properties("service-time").then(
      ({ date }) => Number(date),
      (error) => expected(error, NOT_FOUND, Date.parse(headerOf(error, "date") ?? "")),
    );
    invariant(Number.isFinite(timeMs), "the Blob service dates its answers");
    return timeMs;
  }

  #properties(name: string, signal?: AbortSignal) {
    const blob = this.#container.getBlobClient(name);
    return this.#request(({ abortSignal }) => blob.getProperties({ abortSignal }), signal);
  }

  /** One response is one version of the blob. Resuming a broken one would fail once a log grew. */
  #download(name: string, offset: number, signal?: AbortSignal): Promise<StoredBlob> {
    const blob = this.#container.getBlobClient(name);
    return this.#request(async ({ abortSignal, allowBytes }) => {
      const response = await blob.download(offset, undefined, { abortSignal, maxRetryRequests: 0 });
      const { contentLength = 0, etag, readableStreamBody = [] } = response;
      if (!abortSignal.aborted) allowBytes(contentLength);
      // Gathering the chunks first would hold a large snapshot twice.
      const bytes = Buffer.allocUnsafe(contentLength);
      let received = 0;
      for await (const chunk of readableStreamBody) {
        (chunk as Buffer).copy(bytes, received);
        received += chunk.length;
      }
      if (received !== contentLength) throw new Error(`the download of ${name} was cut short`);
      return { bytes, etag: quoted(etag) };
    }, signal);
  }

  async #page(prefix: string, from?: string): Promise<{ items: BlobItem[]; next?: string }> {
    return this.#request(async ({ abortSignal }) => {
      const listing = this.#container.listBlobsFlat({ prefix, includeMetadata: true, abortSignal });
      for await (const page of listing.byPage({ continuationToken: from })) {
        return { items: page.segment.blobItems, next: page.continuationToken };
      }
      return { items: [] };
    }).catch((error) => expected(error, NOT_FOUND, { items: [] }));
  }

  async #upload(
    name: string,
    bytes: Uint8Array,
    conditions: { ifMatch: string } | { ifNoneMatch: string },
    options: BlobWriteOptions | undefined,
  ): Promise<WriteOutcome> {
    const { etag } = await this.#request(({ abortSignal, allowBytes }) => {
      allowBytes(bytes.length);
      return this.#container.getBlockBlobClient(name).upload(asBuffer(bytes), bytes.length, {
        abortSignal,
        conditions,
        metadata: options?.metadata,
        blobHTTPHeaders: { blobContentType: options?.contentType },
      });
    }, options?.signal);
    return { kind: "written", etag: quoted(etag) };
  }

  /** Nothing remembers that the container exists, so one that was deleted is created again. */
  async #inContainer<R>(write: () => Promise<R>, signal?: AbortSignal): Promise<R> {
    try {
      return await write();
    } catch (error) {
      if (serviceCodeOf(error) !== "ContainerNotFound") throw error;
    }
    await this.#request(
      ({ abortSignal }) => this.#container.createIfNotExists({ abortSignal }),
      signal,
    );
    return write();
  }
}

function openService(
  resource: string,
  connection: StorageConnection,
  retries: number = RETRIES.maxRetries,
): BlobServiceClient {
  const { retryDelayInMs, maxRetryDelayInMs } = RETRIES;
  const options = { retryOptions: { maxTries: retries + 1, retryDelayInMs, maxRetryDelayInMs } };
  if ("connectionString" in connection) {
    return openClient(resource, () =>
      BlobServiceClient.fromConnectionString(connection.connectionString, options),
    );
  }
  const { blobServiceUri, credential } = connection;
  if (!blobServiceUri) throw missingEndpoint(resource, "blobServiceUri");
  return openClient(resource, () => new BlobServiceClient(blobServiceUri, credential, options));
}

/** Turns the errors that are ordinary outcomes into a value, and throws the rest. */
function expected<const R>(error: unknown, codes: readonly string[], outcome: R): R {
  if (codes.includes(serviceCodeOf(error))) return outcome;
  throw error;
}

function infoOf(
  name: string,
  {
    contentLength,
    etag,
    lastModified,
  }: { contentLength?: number; etag?: string; lastModified?: Date },
  metadata: Record<string, string> | undefined,
): BlobInfo {
  return {
    name,
    size: contentLength ?? 0,
    etag: quoted(etag),
    modifiedAtMs: Number(lastModified),
    metadata: { ...metadata },
  };
}

/** A listing gives ETags without the quotes that headers have. */
function quoted(etag: string | undefined): string {
  invariant(etag, "the Blob service gives every blob an ETag");
  return etag.startsWith('"') ? etag : `"${etag}"`;
}
