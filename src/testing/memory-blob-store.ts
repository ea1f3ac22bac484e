import {
  MAX_APPEND_BYTES,
  type AppendOutcome,
  type BlobInfo,
  type BlobStore,
  type BlobWriteOptions,
  type StoredBlob,
  type WriteOutcome,
} from "../ports/blob-store.js";
import type { Clock } from "../ports/services.js";

const MAX_BLOCKS = 50_000;
const MAX_NAME_CHARACTERS = 1024;
const MAX_NAME_SEGMENTS = 254;
const MAX_METADATA_BYTES = 8 * 1024;

interface Entry {
  readonly appendable: boolean;
  readonly blocks: Uint8Array[];
  readonly metadata: Readonly<Record<string, string>>;
  size: number;
  etag: string;
  modifiedAtMs: number;
}

/** A blob container in memory. It throws on what the Blob service would refuse. */
export class MemoryBlobStore implements BlobStore {
  readonly #blobs = new Map<string, Entry>();
  readonly #clock: Pick<Clock, "now">;
  #writeCount = 0;
  #lastServiceTimeMs = -Infinity;

  constructor(clock: Pick<Clock, "now">) {
    this.#clock = clock;
  }

  read(name: string, fromByte = 0, signal?: AbortSignal): Promise<StoredBlob | undefined> {
    if (signal?.aborted) return Promise.reject(signal.reason as Error);
    return this.#visit(name, (blob) => blob && { bytes: tail(blob, fromByte), etag: blob.etag });
  }

  stat(name: string, signal?: AbortSignal): Promise<BlobInfo | undefined> {
    if (signal?.aborted) return Promise.reject(signal.reason as Error);
    return this.#visit(name, (blob) => {
      if (!blob) return undefined;
      const { size, etag, modifiedAtMs, metadata } = blob;
      return { name, size, etag, modifiedAtMs, metadata: { ...metadata } };
    });
  }

  async *list(prefix: string): AsyncIterable<BlobInfo> {
    const names = [...this.#blobs.keys()].filter((name) => name.startsWith(prefix));
    for (const name of names.sort()) {
      const info = await this.stat(name);
      if (info) yield info;
    }
  }

  create(name: string, bytes: Uint8Array, options?: BlobWriteOptions): Promise<WriteOutcome> {
    if (options?.signal?.aborted) return Promise.reject(options.signal.reason as Error);
    return this.#visit(name, (blob) =>
      blob ? { kind: "conflict" } : this.#put(name, bytes, options),
    );
  }

  replace(
    name: string,
    bytes: Uint8Array,
    etag: string,
    options?: BlobWriteOptions,
  ): Promise<WriteOutcome> {
    if (options?.signal?.aborted) return Promise.reject(options.signal.reason as Error);
    return this.#visit(name, (blob) => {
      if (blob?.etag !== etag) return { kind: "conflict" };
      if (blob.appendable) throw new Error(`${name} is an append blob, and cannot be replaced`);
      return this.#put(name, bytes, options);
    });
  }

  createAppendable(name: string): Promise<void> {
    return this.#visit(name, (blob) => {
      if (blob) return;
      const empty = { appendable: true, blocks: [], metadata: {}, size: 0 };
      this.#blobs.set(name, { ...empty, ...this.#stamp() });
    });
  }

  append(name: string, bytes: Uint8Array, atByte: number): Promise<AppendOutcome> {
    return this.#visit(name, (blob) => {
      if (bytes.length === 0 || bytes.length > MAX_APPEND_BYTES) {
        throw new RangeError(`an append holds 1 to ${MAX_APPEND_BYTES} bytes, not ${bytes.length}`);
      }
      if (!blob) return "missing";
      if (!blob.appendable) throw new Error(`${name} is not an append blob`);
      if (blob.size !== atByte) return "overtaken";
      if (blob.blocks.length >= MAX_BLOCKS) {
        throw new Error(`${name} already has the ${MAX_BLOCKS} blocks that a blob can hold`);
      }
      blob.blocks.push(new Uint8Array(bytes));
      Object.assign(blob, { size: blob.size + bytes.length }, this.#stamp());
      return "appended";
    });
  }

  delete(name: string): Promise<void> {
    return this.#visit(name, () => void this.#blobs.delete(name));
  }

  /** It never repeats, so that two resets under a stopped test clock get two generations. */
  serviceTimeMs(): Promise<number> {
    this.#lastServiceTimeMs = Math.max(this.#lastServiceTimeMs + 1, Math.floor(this.#clock.now()));
    return Promise.resolve(this.#lastServiceTimeMs);
  }

  /** Runs `action` at once, which makes it atomic, and turns a throw into a rejection. */
  #visit<R>(name: string, action: (blob: Entry | undefined) => R): Promise<R> {
    return new Promise((resolve) => {
      checkName(name);
      resolve(action(this.#blobs.get(name)));
    });
  }

  #put(name: string, bytes: Uint8Array, options: BlobWriteOptions | undefined): WriteOutcome {
    const metadata = { ...options?.metadata };
    checkMetadata(metadata);
    const blocks = [new Uint8Array(bytes)];
    const blob = { appendable: false, blocks, metadata, size: bytes.length, ...this.#stamp() };
    this.#blobs.set(name, blob);
    return { kind: "written", etag: blob.etag };
  }

  #stamp(): Pick<Entry, "etag" | "modifiedAtMs"> {
    return { etag: `"${++this.#writeCount}"`, modifiedAtMs: this.#clock.now() };
  }
}

/** Copies from the end backwards, so that reading a long log's tail costs only that tail. */
function tail({ blocks, size }: Entry, fromByte: number): Uint8Array {
  const bytes = Buffer.alloc(Math.max(0, size - fromByte));
  for (let index = blocks.length - 1, end = bytes.length; end > 0; index--) {
    const block = blocks[index] as Uint8Array;
    const part = block.subarray(Math.max(0, block.length - end));
    end -= part.length;
    bytes.set(part, end);
  }
  return bytes;
}

function checkName(name: string): void {
  const segments = name.split("/");
  const fits = name.length <= MAX_NAME_CHARACTERS && segments.length <= MAX_NAME_SEGMENTS;
  // A URL drops "." and ".." segments and turns a backslash into a slash.
  const isMangled = segments.some((segment) => segment === "." || segment === "..");
  if (!fits || isMangled || /^$|[\p{Cc}\p{Cs}\\]|[./]$/u.test(name)) {
    throw new Error(`${JSON.stringify(name.slice(0, 200))} is not a legal blob name`);
  }
}

function checkMetadata(metadata: Readonly<Record<string, string>>): void {
  let size = 0;
  for (const [name, value] of Object.entries(metadata)) {
    if (!/^[a-z_][a-z0-9_]*$/.test(name) || !/^[ -~]*$/.test(value)) {
      throw new Error(`metadata "${name}" needs a lower-case identifier and an ASCII value`);
    }
    size += name.length + value.length;
  }
  if (size > MAX_METADATA_BYTES) throw new Error(`metadata is over ${MAX_METADATA_BYTES} bytes`);
}
