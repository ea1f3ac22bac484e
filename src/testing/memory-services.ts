import type { Clock, Logger, Random, Services } from "../ports/services.js";
import { MemoryBlobStore } from "./memory-blob-store.js";
import { MemoryHub } from "./memory-hub.js";
import { MemoryTableStore } from "./memory-table-store.js";

export interface MemoryServicesOptions {
  readonly clock: Clock;
  /** How many partitions a hub gets when it is first asked for. */
  readonly partitions: (hub: string) => number;
  readonly logger?: Logger;
  readonly settings?: Readonly<Record<string, string | undefined>>;
}

const ignore = (): void => undefined;

/** A whole Azure in memory. Every connection leads to the same account and namespace. */
export class MemoryServices implements Services {
  readonly clock: Clock;
  readonly logger: Logger;
  readonly random: Random;
  readonly #options: MemoryServicesOptions;
  readonly #containers = new Map<string, MemoryBlobStore>();
  readonly #tables = new Map<string, MemoryTableStore>();
  readonly #hubs = new Map<string, MemoryHub>();

  constructor(options: MemoryServicesOptions) {
    this.#options = options;
    this.clock = options.clock;
    this.logger = options.logger ?? { debug: ignore, info: ignore, warn: ignore, error: ignore };
    // Everything that shares these stores shares this counter, so counting is unique enough.
    let tokens = 0;
    this.random = { token: () => (++tokens).toString(16).padStart(16, "0") };
  }

  blobs(container: string): MemoryBlobStore {
    return kept(this.#containers, container, () => new MemoryBlobStore(this.clock));
  }

  table(name: string): MemoryTableStore {
    return kept(this.#tables, name, () => new MemoryTableStore());
  }

  hub(name: string): MemoryHub {
    const { clock, partitions } = this.#options;
    return kept(
      this.#hubs,
      name,
      () => new MemoryHub({ name, clock, partitions: partitions(name) }),
    );
  }

  setting(name: string): string | undefined {
    return this.#options.settings?.[name];
  }
}

/** Azure's names ignore case. */
function kept<T>(resources: Map<string, T>, name: string, create: () => T): T {
  const resource = resources.get(name.toLowerCase()) ?? create();
  resources.set(name.toLowerCase(), resource);
  return resource;
}
