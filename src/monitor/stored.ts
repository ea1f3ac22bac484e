import { hasCode } from "../errors.js";
import { type Codec, decodeFrame, encodeFrame } from "../log/codec.js";
import type { ShardId } from "../log/paths.js";
import type { Plan } from "../pipeline/plan.js";
import type { BlobStore } from "../ports/blob-store.js";
import type { Services } from "../ports/services.js";

/** The timers, whose own failures belong to no shard. */
export const TIMERS = ["tick", "watchdog"] as const;
export type Timer = (typeof TIMERS)[number];

const TOKENS_KEPT = 8;

export function storeOf({ settings }: Plan, services: Services): BlobStore {
  return services.blobs(settings.container, settings.connection);
}

/** Status lies outside the generations, so that a failure to create one can be stored too. */
export function activityPrefix(pipeline: string): string {
  return `${pipeline}/status/activity/`;
}

export function activityPath(pipeline: string, of: ShardId | Timer): string {
  const name = typeof of === "string" ? of : `${of.stage}/${encodeURIComponent(of.partition)}`;
  return activityPrefix(pipeline) + name;
}

export function alertsPath(pipeline: string): string {
  return `${pipeline}/status/alerts`;
}

export interface Stored<T> {
  readonly value: T;
  /** Undefined if there is no blob. */
  readonly etag: string | undefined;
  /** The last writes' tokens, by which a writer knows one whose answer it never got. */
  readonly tokens: readonly string[];
  readonly isDamaged?: true;
}

type Status<T> = Pick<Stored<T>, "value" | "tokens">;

const STATUS: Codec<Status<unknown>, Status<unknown>> = {
  kind: "status",
  newestVersion: 1,
  versionFor: () => 1,
  encode: ({ value, tokens }) => ({ value, tokens }),
  decode: (stored) => stored,
};

/** No result depends on status, so a damaged blob reads as `empty` and the next write mends it. */
export async function readStored<T>(store: BlobStore, path: string, empty: T): Promise<Stored<T>> {
  const blob = await store.read(path);
  if (blob === undefined) return { value: empty, etag: undefined, tokens: [] };
  try {
    return { ...(decodeFrame(blob.bytes, STATUS, path) as Status<T>), etag: blob.etag };
  } catch (error) {
    if (!hasCode(error, "LOG_DAMAGED")) throw error;
    return { value: empty, etag: blob.etag, tokens: [], isDamaged: true };
  }
}

/** Gives what is stored afterwards. The write took effect if that has the token. */
export async function writeStored<T>(
  store: BlobStore,
  path: string,
  before: Stored<T>,
  value: T,
  token: string,
): Promise<Stored<T>> {
  const next = { value, tokens: [...before.tokens, token].slice(-TOKENS_KEPT) };
  const bytes = encodeFrame(STATUS, next);
  const outcome = await (before.etag === undefined
    ? store.create(path, bytes)
    : store.replace(path, bytes, before.etag));
  if (outcome.kind === "written") return { ...next, etag: outcome.etag };
  return readStored(store, path, before.value);
}
