export interface Retention {
  readonly maxBytesPerPartition: number;
  readonly maxAgeMs: number;
}

/** The service limits only age. The local hub keeps its events in memory, so it needs a size too. */
export const DEFAULT_RETENTION: Retention = {
  maxBytesPerPartition: 128 * 1024 * 1024,
  maxAgeMs: 7 * 24 * 60 * 60 * 1000,
};
