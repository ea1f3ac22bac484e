import type { Sighting } from "./ownership.js";

/** Roughly what the cache may hold on the heap: some 80,000 rows with short keys. */
const MAX_BYTES = 24 * 1024 * 1024;
const BYTES_PER_ENTRY = 250;
const BYTES_PER_MARKS = 200;

/**
 * The rows seen most recently, by address. It only saves requests: an entry that is stale fails
 * its ETag condition. When the newer half fills, the older half is dropped whole.
 */
export class SightingCache {
  #newer = new Map<string, Sighting>();
  #older = new Map<string, Sighting>();
  #newerBytes = 0;
  readonly #maxBytes: number;

  constructor(maxBytes = MAX_BYTES) {
    this.#maxBytes = maxBytes;
  }

  get(address: string): Sighting | undefined {
    return this.#newer.get(address) ?? this.#older.get(address);
  }

  set(address: string, { etag, version, marks }: Sighting): void {
    if (!this.#newer.has(address)) {
      const markBytes = marks ? BYTES_PER_MARKS + (marks.writers?.length ?? 0) : 0;
      this.#newerBytes += BYTES_PER_ENTRY + 2 * address.length + markBytes;
    }
    // The SDK cuts an ETag out of a response, and V8 keeps the whole response while the cut lives.
    this.#newer.set(address, { etag: Buffer.from(etag).toString(), version, marks });
    if (this.#newerBytes < this.#maxBytes / 2) return;
    this.#older = this.#newer;
    this.#newer = new Map();
    this.#newerBytes = 0;
  }
}
