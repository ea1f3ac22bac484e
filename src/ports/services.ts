import type { BlobStore } from "./blob-store.js";
import type { Hub } from "./hub.js";
import type { TableStore } from "./table-store.js";

export const DEFAULT_HUB_CONNECTION = "EventHubConnection";
export const DEFAULT_STORAGE_CONNECTION = "AzureWebJobsStorage";

export interface Clock {
  now(): number;
  /** A pause that work waits for, such as a back-off. */
  sleep(ms: number): Promise<void>;
  /** A limit on work that may hang. Returns the function that cancels it. */
  timeout(ms: number, expire: () => void): () => void;
}

export interface Random {
  /** 16 hexadecimal digits that no other call, in any process, returns. */
  token(): string;
}

export type LogFields = Readonly<Record<string, string | number | boolean | undefined>>;

/** Neither messages nor fields may hold secrets or event bodies. */
export interface Logger {
  debug(message: string, fields?: LogFields): void;
  info(message: string, fields?: LogFields): void;
  warn(message: string, fields?: LogFields): void;
  error(message: string, fields?: LogFields): void;
}

/**
 * All that the core knows of the world. A `connection` is the name of a setting, never its value.
 * Asking twice for the same resource gives the same object, and asking does no I/O.
 */
export interface Services {
  readonly clock: Clock;
  readonly random: Random;
  readonly logger: Logger;
  blobs(container: string, connection: string): BlobStore;
  table(name: string, connection: string): TableStore;
  hub(name: string, connection: string): Hub;
  setting(name: string): string | undefined;
  /**
   * Until the function that it returns is called, ends the process if its thread is kept for this
   * long. Absent where nothing would start the process again.
   */
  watchForFreeze?(limitMs: number): () => void;
}
