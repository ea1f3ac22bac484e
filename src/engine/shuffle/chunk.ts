import { type Codec, decodeFrame, encodeFrame } from "../../log/codec.js";
import type { ShardAddress } from "../../log/paths.js";

/** One input of a stateful step. If another step had its name before, `freedIn` says until when. */
export type Inlet = readonly [step: string, port: number, freedIn?: number];

/** How far the sender has come on one channel. */
export type Mark = readonly [inlet: Inlet, watermarkMs: number];

/** One event of a shuffle hub. */
export interface Chunk {
  readonly from: ShardAddress;
  /** How many partitions the sender's stage has, as far as the sender knows. */
  readonly senders: number;
  /** Consecutive from 1, per sender and destination. */
  readonly number: number;
  /** A record names its route, which says what steps it is for. */
  readonly routes: readonly (readonly Inlet[])[];
  /** Only a batch's last chunk has any: on an earlier one they would outrun its records. */
  readonly marks: readonly Mark[];
  /** See chunk-records.ts. */
  readonly records: Uint8Array;
  /** Older code would pass over them without a word. */
  readonly hasDetails?: boolean;
}

/** A mark's third item once said since when the sender was idle. That cannot be checked, so it is not read. */
interface StoredChunk extends Omit<Chunk, "marks" | "hasDetails"> {
  readonly marks: readonly (readonly [...Mark, idleSinceMs: number | null])[];
}

const CHUNK: Codec<Chunk, StoredChunk> = {
  kind: "chunk",
  newestVersion: 4,
  versionFor({ routes, hasDetails }) {
    if (hasDetails) return 4;
    return routes.flat().some((inlet) => inlet.length > 2) ? 3 : 1;
  },
  encode: ({ from, senders, number, routes, marks, records }) => ({
    ...{ from, senders, number, routes },
    marks: marks.map(([inlet, watermarkMs]) => [inlet, watermarkMs, null]),
    records,
  }),
  decode: (stored, version) => ({
    ...stored,
    marks: stored.marks.map(([inlet, ms]) => [inlet, ms]),
    ...(version >= 4 && { hasDetails: true }),
  }),
};

export function encodeChunk(chunk: Chunk): Buffer {
  return encodeFrame(CHUNK, chunk);
}

export function decodeChunk(body: Uint8Array, where: string): Chunk {
  return decodeFrame(body, CHUNK, where);
}

/** FNV-1a over UTF-16 units, then mixed so that similar keys spread. It must never change. */
export function destinationOf(keyId: string, destinations: number): number {
  let hash = 0x811c9dc5;
  for (let index = 0; index < keyId.length; index++) {
    hash = Math.imul(hash ^ keyId.charCodeAt(index), 0x01000193);
  }
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return ((hash ^ (hash >>> 16)) >>> 0) % destinations;
}
