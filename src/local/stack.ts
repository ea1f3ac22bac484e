import { join } from "node:path";
import { namesakeConnectionsOf } from "../pipeline/namesakes.js";
import type { Plan } from "../pipeline/plan.js";
import { DEFAULT_HUB_CONNECTION, DEFAULT_STORAGE_CONNECTION } from "../ports/services.js";
import { startAzurite } from "./azurite.js";
import type { HubNeed } from "./host/messages.js";
import { hubFor, hubsNeededBy } from "./hub-needs.js";
import { type LocalHub, type LocalHubOptions, startLocalHub } from "./hub/index.js";

/** With the host's defaults, a restarted app would wait two minutes for its own partitions. */
const QUICK_TAKEOVER = {
  AzureFunctionsJobHost__extensions__eventHubs__loadBalancingUpdateInterval: "00:00:01",
  AzureFunctionsJobHost__extensions__eventHubs__partitionOwnershipExpirationInterval: "00:00:05",
};

/** Within the stack's directory: the events of the connections that are set apart. */
export const NAMESPACES_FOLDER = "namespaces";

export interface LocalStackOptions {
  /** The partitions of each hub, unless `shuffle.partitions` sets them. Default: 4. */
  readonly partitions?: number;
  /** Keeps events and storage between runs. Without it, nothing is kept. */
  readonly directory?: string;
  readonly hub?: Pick<LocalHubOptions, "retention" | "onOverflow"> | undefined;
}

export interface LocalStack {
  readonly hubConnectionString: string;
  readonly storageConnectionString: string;
  /** Points the default connections, and every other that the plans name, at this stack. */
  readonly settings: Readonly<Record<string, string>>;
  /**
   * Gives each of these connections a hub server of its own, unless it is the default one, and
   * returns their settings. Hubs of one name in two namespaces need that.
   */
  setApart(connections: readonly string[]): Promise<Record<string, string>>;
  /** Creates more hubs and groups. It suits `spawnApp`'s `prepare`. */
  readonly provide: (hubs: readonly HubNeed[]) => void;
  close(): Promise<void>;
}

/** Starts Azurite, and in this process a hub server with all that the plans need. */
export async function startLocalStack(
  plans: readonly Plan[],
  { partitions = 4, directory, hub: hubOptions }: LocalStackOptions = {},
): Promise<LocalStack> {
  const hub = await startLocalHub({
    ...hubOptions,
    directory: directory && join(directory, "hub"),
    hubs: hubsNeededBy(plans).map((need) => hubFor(need, partitions)),
  });
  const azurite = await startAzurite({ directory: directory && join(directory, "azurite") }).catch(
    async (error: unknown) => {
      await hub.close();
      throw error;
    },
  );

  const settings: Record<string, string> = {
    ...QUICK_TAKEOVER,
    [DEFAULT_HUB_CONNECTION]: hub.connectionString,
    [DEFAULT_STORAGE_CONNECTION]: azurite.connectionString,
  };
  for (const plan of plans) {
    settings[plan.settings.connection] = azurite.connectionString;
    for (const { connection } of plan.stages) settings[connection] = hub.connectionString;
    for (const { kind, connection } of plan.resources) {
      settings[connection] = (kind === "hub" ? hub : azurite).connectionString;
    }
  }

  const apart = new Map<string, LocalHub>();
  const provide: LocalStack["provide"] = (needs) => {
    for (const server of [hub, ...apart.values()]) {
      for (const need of needs) server.ensureHub(hubFor(need, partitions));
    }
  };
  const setApart: LocalStack["setApart"] = async (connections) => {
    const theirs: Record<string, string> = {};
    for (const connection of connections) {
      const name = connection.replaceAll(":", "__").toLowerCase();
      if (name === DEFAULT_HUB_CONNECTION.toLowerCase()) continue;
      const folder = directory && join(directory, NAMESPACES_FOLDER, `hub-${name}`);
      const server = apart.get(name) ?? (await startLocalHub({ ...hubOptions, directory: folder }));
      apart.set(name, server);
      theirs[connection] = server.connectionString;
    }
    return theirs;
  };
  const close = async (): Promise<void> => {
    await Promise.all([hub, ...apart.values(), azurite].map((server) => server.close()));
  };
  try {
    Object.assign(settings, await setApart(namesakeConnectionsOf(plans)));
    provide(hubsNeededBy(plans));
  } catch (error) {
    await close();
    throw error;
  }
  return {
    hubConnectionString: hub.connectionString,
    storageConnectionString: azurite.connectionString,
    settings,
    setApart,
    provide,
    close,
  };
}
