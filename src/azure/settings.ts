// Reads connections as the Functions host does, so that the trigger and our own clients agree.
// No message here may quote a value: a secret can be pasted into any setting.
import type { TokenCredential } from "@azure/identity";
import { OnceflowError } from "../errors.js";
import { lazyCredential, type CredentialFactory, type Identity } from "./credential.js";
import type { HubConnection } from "./hub-connection.js";
import type { StorageConnection } from "./storage-connection.js";

/** App settings, which the platform hands over as environment variables. */
export type Settings = Readonly<Record<string, string | undefined>>;

/** As in the host, case does not matter, and `:` can stand for `__`. A blank value is no value. */
export function readSetting(settings: Settings, name: string): string | undefined {
  const plain = (key: string): string => key.replaceAll(":", "__").toLowerCase();
  const keys = Object.keys(settings).filter((key) => plain(key) === plain(name));
  return (keys.includes(name) ? [name, ...keys] : keys)
    .map((key) => settings[key])
    .find((candidate) => candidate?.trim());
}

/** Turns the name of a setting into a connection. A connection string wins over an identity. */
export class Connections {
  readonly #settings: Settings;
  readonly #makeCredential: CredentialFactory;
  /** A credential caches its tokens, so connections with one identity share it. */
  readonly #credentials = new Map<string, TokenCredential>();

  constructor(settings: Settings, makeCredential: CredentialFactory = lazyCredential) {
    this.#settings = settings;
    this.#makeCredential = makeCredential;
  }

  hub(name: string): HubConnection {
    const connectionString = this.#connectionString(name);
    if (connectionString !== undefined) {
      const parts = partsOf(connectionString);
      const hasKey = parts.has("sharedaccesskeyname") && parts.has("sharedaccesskey");
      if (hostOf(parts.get("endpoint")) && (hasKey || parts.has("sharedaccesssignature"))) {
        return { connectionString };
      }
      throw invalid(
        name,
        "is not an Event Hubs connection string. Write Endpoint=sb://<namespace>.servicebus." +
          "windows.net/;SharedAccessKeyName=<policy>;SharedAccessKey=<key>, or remove it and " +
          `set ${name}__fullyQualifiedNamespace to use an identity.`,
      );
    }
    const setting = `${name}__fullyQualifiedNamespace`;
    const fullyQualifiedNamespace = this.#read(setting);
    if (fullyQualifiedNamespace === undefined) {
      throw invalid(
        name,
        `is not set. Set it to an Event Hubs connection string, or set ${setting} to use an identity.`,
      );
    }
    if (!/^[a-z\d-]+(\.[a-z\d-]+)+$/i.test(fullyQualifiedNamespace)) {
      throw invalid(setting, "must be a host name, such as <namespace>.servicebus.windows.net.");
    }
    return { fullyQualifiedNamespace, credential: this.#credential(name) };
  }

  storage(name: string, service: "blob" | "table"): StorageConnection {
    const connectionString = this.#connectionString(name);
    if (connectionString === undefined) {
      const uri = this.#serviceUri(name, service);
      const credential = this.#credential(name);
      return service === "blob"
        ? { blobServiceUri: uri, credential }
        : { tableServiceUri: uri, credential };
    }
    const parts = partsOf(connectionString);
    const hasKey = parts.has("accountname") && parts.has("accountkey");
    const hasSignature = parts.has("sharedaccesssignature") && parts.has(`${service}endpoint`);
    if (hasKey) return { connectionString: withDefaults(connectionString, parts) };
    if (hasSignature || parts.has("usedevelopmentstorage")) return { connectionString };
    throw invalid(
      name,
      `is not a connection string for ${service} storage. Copy one from the storage account's ` +
        `access keys, or remove it and set ${name}__accountName to use an identity.`,
    );
  }

  /**
   * Names the hub that a connection really reads, for comparison: an `EntityPath` overrides the
   * hub's name, and two settings may name one namespace. It accepts settings that are missing.
   */
  hubAddress(name: string, hub: string): string {
    const parts = partsOf(this.#read(name) ?? "");
    const namespace =
      hostOf(parts.get("endpoint")) ?? this.#read(`${name}__fullyQualifiedNamespace`) ?? name;
    return `${namespace}/${parts.get("entitypath") ?? hub}`.toLowerCase();
  }

  #read(name: string): string | undefined {
    return readSetting(this.#settings, name)?.trim();
  }

  #connectionString(name: string): string | undefined {
    const value = this.#read(name);
    if (!value?.startsWith("@Microsoft.KeyVault(")) return value;
    throw invalid(
      name,
      "is a Key Vault reference that was not resolved. Let the app's identity read the secret, " +
        "or, outside Azure, set the value itself.",
    );
  }

  #serviceUri(name: string, service: "blob" | "table"): string {
    for (const setting of [`${name}__${service}ServiceUri`, `${name}__serviceUri`]) {
      const uri = this.#read(setting);
      if (uri === undefined) continue;
      // A token must not travel in the clear.
      if (URL.canParse(uri) && new URL(uri).protocol === "https:") return uri;
      throw invalid(
        setting,
        `must be a URL such as https://<account>.${service}.core.windows.net.`,
      );
    }
    const account = this.#read(`${name}__accountName`);
    if (account === undefined) {
      throw invalid(
        name,
        `is not set for ${service} storage. Set it to a storage connection string, or set ` +
          `${name}__${service}ServiceUri or ${name}__accountName to use an identity.`,
      );
    }
    if (/^[a-z\d]{3,24}$/i.test(account)) return `https://${account}.${service}.core.windows.net`;
    throw invalid(`${name}__accountName`, "must be an account's name: 3 to 24 letters and digits.");
  }

  #credential(name: string): TokenCredential {
    const identity = this.#identity(name);
    const key = JSON.stringify(identity);
    const credential = this.#credentials.get(key) ?? this.#makeCredential(identity);
    this.#credentials.set(key, credential);
    return credential;
  }

  #identity(name: string): Identity {
    const kind = this.#read(`${name}__credential`)?.toLowerCase();
    const clientId = this.#read(`${name}__clientId`);
    if (kind === "managedidentity") {
      const resourceId = this.#read(`${name}__managedIdentityResourceId`);
      if (!clientId || !resourceId) return { kind: "managed", clientId, resourceId };
      throw invalid(
        `${name}__managedIdentityResourceId`,
        `and ${name}__clientId both name an identity. Remove one of them.`,
      );
    }
    if (kind !== undefined) {
      throw invalid(
        `${name}__credential`,
        'must be "managedidentity". Remove it to sign in with the default Azure credential.',
      );
    }
    const clientSecret = this.#read(`${name}__clientSecret`);
    if (clientSecret === undefined) return { kind: "default", clientId };
    const tenantId = this.#read(`${name}__tenantId`);
    if (tenantId && clientId) return { kind: "secret", tenantId, clientId, clientSecret };
    throw invalid(`${name}__clientSecret`, `needs ${name}__tenantId and ${name}__clientId too.`);
  }
}

function invalid(setting: string, problem: string): OnceflowError {
  // Someone may have written the connection string where its setting's name belongs.
  const message = /[=;]/.test(setting)
    ? "a `connection` option holds a connection string. Put that in a setting, and give its name."
    : `the setting ${setting} ${problem}`;
  return new OnceflowError("INVALID_SETTING", message);
}

/** The non-empty parts of a connection string, by lower-case name. */
function partsOf(connectionString: string): Map<string, string> {
  const parts = new Map<string, string>();
  for (const part of connectionString.split(";")) {
    const at = part.indexOf("=");
    const value = part.slice(at + 1).trim();
    if (at > 0 && value) parts.set(part.slice(0, at).trim().toLowerCase(), value);
  }
  return parts;
}

/** The host fills these in, and the JavaScript SDKs refuse a string without them. */
function withDefaults(connectionString: string, parts: Map<string, string>): string {
  const absent = Object.entries({
    DefaultEndpointsProtocol: "https",
    EndpointSuffix: "core.windows.net",
  }).filter(([name]) => !parts.has(name.toLowerCase()));
  return absent.map(([name, value]) => `${name}=${value};`).join("") + connectionString;
}

function hostOf(endpoint: string | undefined): string | undefined {
  return (endpoint && URL.canParse(endpoint) && new URL(endpoint).host) || undefined;
}
