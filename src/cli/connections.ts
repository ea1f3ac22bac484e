import { readSetting, type Settings } from "../azure/settings.js";
import { OnceflowError } from "../errors.js";
import { readLocalSettings } from "../local/config-files.js";
import { findRunningDev } from "../local/dev/dev-file.js";
import type { Plan } from "../pipeline/plan.js";

/** The settings that say where a connection leads, as opposed to who signs in. */
const ADDRESS = /__(?:accountName|fullyQualifiedNamespace|(?:blob|table)?ServiceUri)$/i;

export const DEV_SOURCE = "the `onceflow dev` in this folder";

export interface ChosenConnections {
  readonly settings: Settings;
  /** For people, such as "local.settings.json". */
  readonly source: string;
  /** Whether `onceflow dev` is running here, and was passed over. */
  readonly hasUnusedDev: boolean;
}

export interface Sources {
  readonly environment: Settings;
  /** The values of local.settings.json that the environment does not override. */
  readonly local: Settings;
  readonly dev: Settings | undefined;
}

export async function readSources(directory: string, environment: Settings): Promise<Sources> {
  // A connection string in the file would otherwise win over an identity in the environment.
  const values = Object.entries(await readLocalSettings(directory)).filter(
    ([name]) => !locates(environment, connectionOf(name)),
  );
  const dev = await findRunningDev(directory);
  return { environment: { ...environment }, local: Object.fromEntries(values), dev: dev?.settings };
}

/** The log's storage decides. The dev stack is taken whole, so it never meets a real hub. */
export function chooseConnections(
  plan: Plan,
  sources: Sources,
  wantsDev: boolean,
): ChosenConnections {
  const { environment, local, dev } = sources;
  const settings = { ...environment, ...local };
  const storage = plan.settings.connection;
  if (!wantsDev && locates(settings, storage)) {
    const names = [storage, ...[...plan.stages, ...plan.resources].map((use) => use.connection)];
    const used = Object.entries({ "the environment": environment, "local.settings.json": local })
      .filter(([, values]) => names.some((name) => locates(values, name)))
      .map(([source]) => source);
    return { settings, source: used.join(" and "), hasUnusedDev: dev !== undefined };
  }
  if (dev === undefined) throw noConnection(storage, wantsDev);
  return { settings: { ...settings, ...dev }, source: DEV_SOURCE, hasUnusedDev: false };
}

export function noConnection(setting: string, wantsDev: boolean): OnceflowError {
  return new OnceflowError(
    "INVALID_SETTING",
    wantsDev
      ? "`onceflow dev` is not running in this folder. Start it, or leave out --dev."
      : `the setting ${setting} is in neither the environment nor local.settings.json, and ` +
          "`onceflow dev` is not running in this folder. Set it, or start that.",
  );
}

/** Names the storage account, and shows nothing that is secret. */
export function accountOf(settings: Settings, connection: string): string {
  const read = (suffix: string): string | undefined => readSetting(settings, connection + suffix);
  const text = read("");
  const part = (name: string): string | undefined =>
    new RegExp(`(?:^|;)\\s*${name}=([^;]+)`, "i").exec(text ?? "")?.[1];
  const uri = text ? part("BlobEndpoint") : (read("__blobServiceUri") ?? read("__serviceUri"));
  if (uri !== undefined && URL.canParse(uri)) return new URL(uri).host;
  if (part("UseDevelopmentStorage")) return "the local emulator";
  const account = text ? part("AccountName") : read("__accountName");
  return /^[a-z\d]{3,24}$/i.test(account ?? "") ? `account ${account}` : "an unknown account";
}

function connectionOf(setting: string): string {
  return setting.replaceAll(":", "__").replace(ADDRESS, "");
}

function locates(settings: Settings, connection: string): boolean {
  return Object.entries(settings).some(
    ([name, value]) =>
      value?.trim() && connectionOf(name).toLowerCase() === connectionOf(connection).toLowerCase(),
  );
}
