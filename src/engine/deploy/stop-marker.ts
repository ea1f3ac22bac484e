import { OnceflowError } from "../../errors.js";
import { type Codec, decodeFrame, encodeFrame } from "../../log/codec.js";
import type { BlobStore } from "../../ports/blob-store.js";

/** While this blob exists, each shard finishes its batch and rests. */
export interface StopMarker {
  readonly stoppedAtMs: number;
  /** Set while a replay is under way, which resuming would cut short. */
  readonly replay?: { readonly ofGeneration: number; readonly wasStopped: boolean };
}

const MARKER: Codec<StopMarker, StopMarker> = {
  kind: "marker",
  newestVersion: 1,
  versionFor: () => 1,
  encode: ({ stoppedAtMs, replay }) => ({ stoppedAtMs, ...(replay && { replay }) }),
  decode: (stored) => stored,
};

/** A working process looks for the marker this often, so a stop takes up to this long. */
export const STOP_CHECK_MS = 15_000;

const pathOf = (pipeline: string): string => `${pipeline}/stopped`;

export async function isStopped(store: BlobStore, pipeline: string): Promise<boolean> {
  return (await store.stat(pathOf(pipeline))) !== undefined;
}

export async function readStopMarker(
  store: BlobStore,
  pipeline: string,
): Promise<StopMarker | undefined> {
  const blob = await store.read(pathOf(pipeline));
  return blob && decodeFrame(blob.bytes, MARKER, pathOf(pipeline));
}

/** Leaves a marker that is already there as it is, since it may be a replay's. */
export async function createStopMarker(
  store: BlobStore,
  pipeline: string,
  stoppedAtMs: number,
): Promise<void> {
  await store.create(pathOf(pipeline), encodeFrame(MARKER, { stoppedAtMs }));
}

/** How long there has been a marker at the least, by the service's clock; undefined if none. */
export async function stoppedForMs(
  store: BlobStore,
  pipeline: string,
): Promise<number | undefined> {
  const nowMs = await store.serviceTimeMs();
  const marker = await store.stat(pathOf(pipeline));
  // The marker's time may have been rounded down by up to a second.
  return marker && Math.max(0, nowMs - marker.modifiedAtMs - 1000);
}

/** Replaces any marker that is there, with no moment at which there is none. */
export async function writeStopMarker(
  store: BlobStore,
  pipeline: string,
  marker: StopMarker,
): Promise<void> {
  const path = pathOf(pipeline);
  const bytes = encodeFrame(MARKER, marker);
  for (;;) {
    const etag = (await store.stat(path))?.etag;
    const outcome = await (etag ? store.replace(path, bytes, etag) : store.create(path, bytes));
    if (outcome.kind === "written") return;
  }
}

export async function deleteStopMarker(store: BlobStore, pipeline: string): Promise<void> {
  await store.delete(pathOf(pipeline));
}

export function stopped(where: string): OnceflowError {
  return new OnceflowError(
    "STOPPED",
    `${where} is stopped, and its events wait in the hub. Run \`onceflow resume\` to go on.`,
  );
}
