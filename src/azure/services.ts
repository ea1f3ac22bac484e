import type { TokenCredential } from "@azure/identity";
import type { Logger, Services } from "../ports/services.js";
import { AzureBlobStore } from "./blob-store.js";
import { AzureHub } from "./event-hub.js";
import { watchForFreeze } from "./freeze-guard.js";
import { pacerOf } from "./pacer.js";
import { Connections, readSetting, type Settings } from "./settings.js";
import { consoleLogger, systemClock, systemRandom } from "./system.js";
import { AzureTableStore } from "./table-store.js";

export interface AzureServicesOptions {
  /** Default: the environment. */
  readonly settings?: Settings | undefined;
  /** Signs in for every identity-based connection, whichever identity its settings name. */
  readonly credential?: TokenCredential | undefined;
  /** Default: standard error. */
  readonly logger?: Logger | undefined;
}

export interface AzureServices extends Services {
  readonly connections: Connections;
  /** Closes the hubs' sockets, which would keep the process alive. */
  close(): Promise<void>;
}

/** The ports on the real SDKs. A setting is read, and may be refused, when it is first needed. */
export function createAzureServices(options: AzureServicesOptions = {}): AzureServices {
  const { settings = process.env, credential, logger = consoleLogger() } = options;
  const connections = new Connections(settings, credential && (() => credential));
  const hubs = new Map<string, AzureHub>();
  return {
    clock: systemClock,
    random: systemRandom,
    logger,
    connections,
    watchForFreeze,
    blobs: openOnce((name, from) => new AzureBlobStore(name, connections.storage(from, "blob"))),
    table: openOnce((name, from) => new AzureTableStore(name, connections.storage(from, "table"))),
    hub: openOnce((name, from) => {
      const pacer = pacerOf(connections.hubAddress(from, name));
      return new AzureHub(name, connections.hub(from), { pacer });
    }, hubs),
    setting: (name) => readSetting(settings, name),
    async close() {
      await Promise.allSettled([...hubs.values()].map((hub) => hub.close()));
    },
  };
}

function openOnce<T>(
  open: (name: string, connection: string) => T,
  opened = new Map<string, T>(),
): (name: string, connection: string) => T {
  return (name, connection) => {
    const key = JSON.stringify([name, connection]);
    const resource = opened.get(key) ?? open(name, connection);
    opened.set(key, resource);
    return resource;
  };
}
