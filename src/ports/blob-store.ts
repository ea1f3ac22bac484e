/** The most that one append may hold, in every version of the Blob service. */
export const MAX_APPEND_BYTES = 4 * 1024 * 1024;

export interface StoredBlob {
  readonly bytes: Uint8Array;
  readonly etag: string;
}

export interface BlobInfo {
  readonly name: string;
  readonly size: number;
  readonly etag: string;
  /** By the service's clock, and possibly rounded down to a second. */
  readonly modifiedAtMs: number;
  readonly metadata: Readonly<Record<string, string>>;
}

export interface BlobWriteOptions {
  readonly contentType?: string;
  /** Names are lower-case identifiers and values are ASCII. */
  readonly metadata?: Readonly<Record<string, string>>;
  readonly signal?: AbortSignal | undefined;
}

/** A conflict may be our own write, repeated by the SDK after its response was lost. */
export type WriteOutcome =
  { readonly kind: "written"; readonly etag: string } | { readonly kind: "conflict" };

export type AppendOutcome = "appended" | "overtaken" | "missing";

/**
 * One container, which the first write creates if need be. Every write is atomic, and every read
 * sees all acknowledged writes. A call that throws may have taken effect, or may yet do so.
 * Once its `signal` is aborted, a call sends nothing more and throws the signal's reason.
 */
export interface BlobStore {
  /** The bytes from `fromByte` on, which are none at or past the end; undefined if no such blob. */
  read(name: string, fromByte?: number, signal?: AbortSignal): Promise<StoredBlob | undefined>;
  stat(name: string, signal?: AbortSignal): Promise<BlobInfo | undefined>;
  /** In order of name. */
  list(prefix: string): AsyncIterable<BlobInfo>;

  /** Writes a block blob only if the name is free. */
  create(name: string, bytes: Uint8Array, options?: BlobWriteOptions): Promise<WriteOutcome>;
  /** Writes a block blob only if it exists and still has this ETag. */
  replace(
    name: string,
    bytes: Uint8Array,
    etag: string,
    options?: BlobWriteOptions,
  ): Promise<WriteOutcome>;

  /**
   * Creates an empty append blob. One that exists keeps its content. The request is sent once and
   * never retried: a first attempt that landed late could bring back a segment after clean-up.
   */
  createAppendable(name: string): Promise<void>;
  /** Appends only if the blob is `atByte` long. Throws on more than MAX_APPEND_BYTES. */
  append(name: string, bytes: Uint8Array, atByte: number): Promise<AppendOutcome>;

  /** Succeeds if the blob is already gone. */
  delete(name: string): Promise<void>;
  /** The service's own clock, possibly rounded down to a second. */
  serviceTimeMs(): Promise<number>;
}
