import { invalidPipeline } from "../errors.js";
import type { TimeOptions } from "../formats/time/reader.js";
import type { Reference, ReferenceSource } from "../operators/stateless/lookup.js";
import { DEFAULT_STORAGE_CONNECTION, type Services } from "../ports/services.js";
import type { Resource } from "../ports/sink.js";
import { checkChoice, checkCount, checkName, checkSyncFunction } from "../options/checks.js";
import { type Duration, durationMs } from "../options/duration.js";
import { pickerFor } from "./row-index.js";
import { type LoadWatch, SharedLoad } from "./shared-load.js";
import { createValidFromReader } from "./versions.js";

const MIB = 1024 * 1024;

/** With these options, an event finds an array of rows. */
export interface AllRows {
  readonly onDuplicate: "all";
}

export type ValidFrom = Date | number | bigint | string;

/** `timeFormat` and `timeZone` say how to read what `validFrom` gives. */
export interface ReferenceOptions extends TimeOptions {
  /** How long a process uses what it has read before it looks again. Default "5m". */
  readonly refresh?: Duration | "never";
  /** The setting that names the storage account. Default "AzureWebJobsStorage". */
  readonly connection?: string;
  /** Two rows with one key `"fail"` the load (the default), or the `"last"` counts, or `"all"` do. */
  readonly onDuplicate?: "fail" | "last";
  /** By default no rows is a failure, since that is also how a mistyped table looks. */
  readonly allowEmpty?: boolean;
  /** The most that the rows may take, as JSON. Default 64 MiB. */
  readonly maxBytes?: number;
}

export const OPTION_NAMES = [
  "key",
  "validFrom",
  "timeFormat",
  "timeZone",
  "refresh",
  "connection",
  "onDuplicate",
  "allowEmpty",
  "maxBytes",
];

export interface ReferenceSettings {
  readonly refreshMs: number;
  readonly connection: string;
  readonly onDuplicate: "fail" | "last" | "all";
  /** Present if rows have a `validFrom`. */
  readonly readTime: ((value: unknown) => number) | undefined;
  readonly hasTimeFormat: boolean;
  readonly allowEmpty: boolean;
  readonly maxBytes: number;
}

/** With what `onceflow run` needs to know, to put a file in the reference's place. */
export interface ReferenceResource extends Resource {
  readonly blob?: string;
  /** Whether the user's callback gives the key, so that a table's row key does not matter. */
  readonly hasKey: boolean;
}

/** One whole version of the data. */
export interface Loaded {
  readonly rows: ReadonlyMap<string, unknown>;
  readonly etag?: string;
}

/** The options of either kind of reference, with any `onDuplicate`. */
export type AnyDuplicates<Options> = Omit<Options, "onDuplicate"> & {
  readonly onDuplicate?: ReferenceSettings["onDuplicate"];
};

export function settingsOf(
  options: AnyDuplicates<ReferenceOptions> & { readonly validFrom?: unknown },
  where: string,
): ReferenceSettings {
  const { refresh = "5m", connection = DEFAULT_STORAGE_CONNECTION, allowEmpty = false } = options;
  if (typeof allowEmpty !== "boolean") {
    throw invalidPipeline(`${where}, allowEmpty`, "use true or false.");
  }
  const { validFrom } = options;
  if (validFrom !== undefined) checkSyncFunction(validFrom, `${where}, validFrom`);
  for (const name of ["timeFormat", "timeZone"] as const) {
    if (validFrom !== undefined || options[name] === undefined) continue;
    throw invalidPipeline(where, `without validFrom, ${name} has no time to read. Give both.`);
  }
  return {
    readTime: validFrom === undefined ? undefined : createValidFromReader(options, where),
    hasTimeFormat: options.timeFormat !== undefined,
    refreshMs: refresh === "never" ? Infinity : durationMs(refresh, `${where}, refresh`),
    connection: checkName(connection, "setting", `${where}, connection`),
    onDuplicate: checkChoice(options.onDuplicate, ["fail", "last", "all"], `${where}, onDuplicate`),
    allowEmpty,
    maxBytes: checkCount(options.maxBytes ?? 64 * MIB, 1, 1024 * MIB, `${where}, maxBytes`),
  };
}

interface Cache {
  loaded?: Loaded;
  loadedAtMs: number;
  readonly loading: SharedLoad<Loaded>;
}

/** All of a process's shards share one copy and one load. A failed load serves nothing stale. */
export function cachedReference(
  resource: ReferenceResource,
  settings: ReferenceSettings,
  load: (services: Services, before: Loaded | undefined, watch: LoadWatch) => Promise<Loaded>,
): Reference<unknown> {
  const caches = new WeakMap<Services, Cache>();

  function emptyCache(services: Services): Cache {
    const refresh = async (watch: LoadWatch): Promise<Loaded> => {
      const loaded = await load(services, cache.loaded, watch);
      // A load that was given up must not replace what a later one has read.
      watch.signal.throwIfAborted();
      // Counted from its start, a load slower than `refresh` would be followed by another at once.
      cache.loadedAtMs = services.clock.now();
      return (cache.loaded = loaded);
    };
    const cache: Cache = { loadedAtMs: 0, loading: new SharedLoad(services.clock, refresh) };
    return cache;
  }

  const definition: ReferenceSource = {
    resource,
    pick: pickerFor(settings),
    async rows(services) {
      const cache = caches.get(services) ?? emptyCache(services);
      caches.set(services, cache);
      // A clock that was set back must not make an old copy look new.
      const ageMs = Math.abs(services.clock.now() - cache.loadedAtMs);
      if (cache.loaded && ageMs < settings.refreshMs) return cache.loaded.rows;
      return (await cache.loading.join()).rows;
    },
  };
  return { definition };
}
