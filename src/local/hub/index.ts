import path from "node:path";
import { OnceflowError } from "../../errors.js";
import { lockDirectory } from "./directory-lock.js";
import {
  findPartition,
  type HubDefinition,
  Namespace,
  type OverflowListener,
} from "./namespace.js";
import { DEFAULT_RETENTION, type Retention } from "./retention.js";
import { HOST, listen, type Server } from "./server.js";

export type { HubDefinition };

export interface LocalHubOptions {
  /** 0, the default, takes any free port. */
  readonly port?: number | undefined;
  /** Where hubs and events are kept for the next start. Without it, they are only in memory. */
  readonly directory?: string | undefined;
  readonly hubs?: readonly HubDefinition[] | undefined;
  /** By default, a partition keeps its last 128 MiB, for up to 7 days. */
  readonly retention?: Partial<Retention> | undefined;
  /** Told when a partition starts to drop events for their size, which the service never does. */
  readonly onOverflow?: OverflowListener | undefined;
}

/** A development stand-in for an Event Hubs namespace, which the real Azure clients talk to. */
export interface LocalHub {
  readonly connectionString: string;
  readonly port: number;
  /** Creates the hub, or adds the groups and partitions that it lacks. It never removes any. */
  ensureHub(definition: HubDefinition): void;
  /** Drops the hub and its events, and closes its links. A hub that does not exist is ignored. */
  deleteHub(name: string): void;
  /** Drops a partition's oldest events now, as retention would later. */
  expire(hub: string, partition: string, throughSequenceNumber: number): void;
  close(): Promise<void>;
}

export async function startLocalHub(options: LocalHubOptions = {}): Promise<LocalHub> {
  const retention = retentionOf(options);
  const directory = options.directory === undefined ? undefined : path.resolve(options.directory);
  const unlock = directory === undefined ? () => {} : lockDirectory(directory);
  try {
    const namespace = new Namespace(retention, directory, options.onOverflow ?? (() => {}));
    for (const definition of options.hubs ?? []) namespace.ensure(definition);
    return controls(await listen(options.port ?? 0, namespace), namespace, unlock);
  } catch (error) {
    unlock();
    throw error;
  }
}

function controls(server: Server, namespace: Namespace, unlock: () => void): LocalHub {
  let closed: Promise<void> | undefined;
  // After closing, the directory may be another hub's.
  const open = (): Namespace => {
    if (closed) throw new OnceflowError("SHUTTING_DOWN", "the local hub has been closed.");
    return namespace;
  };
  return {
    port: server.port,
    connectionString:
      `Endpoint=sb://${HOST}:${server.port};SharedAccessKeyName=local;SharedAccessKey=local;` +
      "UseDevelopmentEmulator=true",
    ensureHub: (definition) => open().ensure(definition),
    deleteHub: (name) => open().delete(name),
    expire(name, partitionId, throughSequenceNumber) {
      const hub = open().find(name);
      if (!hub) throw new OnceflowError("HUB_NOT_FOUND", `there is no local hub "${name}".`);
      const partition = findPartition(hub, partitionId);
      if (!partition || !Number.isInteger(throughSequenceNumber)) {
        throw new OnceflowError(
          "INVALID_INPUT",
          `cannot expire ${name}/${partitionId} through ${throughSequenceNumber}. Give a ` +
            `partition from "0" to "${hub.partitions.length - 1}" and a whole sequence number.`,
        );
      }
      partition.expire(throughSequenceNumber);
    },
    close: () =>
      (closed ??= server.close().finally(() => {
        namespace.close();
        unlock();
      })),
  };
}

function retentionOf({ retention }: LocalHubOptions): Retention {
  const limit = (name: keyof Retention): number => {
    const value = retention?.[name] ?? DEFAULT_RETENTION[name];
    if (Number.isFinite(value) && value > 0) return value;
    throw new OnceflowError("INVALID_SETTING", `retention.${name} must be a number above 0.`);
  };
  return { maxBytesPerPartition: limit("maxBytesPerPartition"), maxAgeMs: limit("maxAgeMs") };
}
