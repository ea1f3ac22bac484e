import { deflateRawSync, inflateRawSync } from "node:zlib";
import { messageOf } from "../errors.js";
import { damaged, decodeFrame, encodeFrame } from "../log/frame.js";
import type { ShardAddress } from "../log/paths.js";
import { Item } from "../operators/item.js";
import type { Properties } from "../ports/hub.js";
import { decodeValue, encodeValue } from "../values/storable.js";

/** One input of a stateful step. */
export type Inlet = readonly [step: string, port: number];

/** How far the sender has come on one channel. */
export type Mark = readonly [inlet: Inlet, watermarkMs: number, idleSinceMs: number | null];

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
  /** A JSON array of ChunkRecord, deflated. */
  readonly records: Uint8Array;
}

export type ChunkRecord = readonly [
  route: number,
  keyId: string,
  value: unknown,
  uid: string,
  timeMs: number,
  watermarkMs: number,
  progressMs: number,
  source: string,
  partition: string,
  sequenceNumber: number,
  enqueuedAtMs: number,
  partitionKey: string | null,
  properties: Properties | null,
  systemProperties: Properties | null,
];

/** Bounds what a chunk expands to, however well its records compress. */
export const MAX_RECORD_CHARACTERS = 16 * 1024 * 1024;
const MAX_EXPANDED_BYTES = 4 * MAX_RECORD_CHARACTERS;

export function encodeChunkRecord(route: number, item: Item, what: string): string {
  const { source, partition, event } = item.origin;
  const record: ChunkRecord = [
    route,
    item.keyId as string,
    item.value,
    item.uid,
    item.timeMs,
    item.watermarkMs,
    item.progressMs,
    source,
    partition,
    event.sequenceNumber,
    event.enqueuedAtMs,
    event.partitionKey ?? null,
    event.properties ?? null,
    event.systemProperties ?? null,
  ];
  return encodeValue(record, what);
}

export function itemOf(record: ChunkRecord, progressMs: number, slot: number): Item {
  const [, keyId, value, uid, timeMs, watermarkMs, , source, partition] = record;
  const event = {
    sequenceNumber: record[9],
    enqueuedAtMs: record[10],
    partitionKey: record[11] ?? undefined,
    properties: record[12] ?? undefined,
    systemProperties: record[13] ?? undefined,
  };
  const origin = { source, partition, event };
  const item = new Item(value, uid, timeMs, origin, watermarkMs, progressMs, slot);
  item.keyId = keyId;
  return item;
}

export function senderProgressOf(record: ChunkRecord): number {
  return record[6];
}

export function compressRecords(encoded: readonly string[]): Buffer {
  return deflateRawSync(`[${encoded.join(",")}]`, { level: 1 });
}

export function recordsIn(chunk: Chunk, where: string): ChunkRecord[] {
  try {
    const text = inflateRawSync(chunk.records, { maxOutputLength: MAX_EXPANDED_BYTES }).toString();
    return decodeValue(text) as ChunkRecord[];
  } catch (error) {
    throw damaged(where, `holds records that cannot be decoded (${messageOf(error)})`);
  }
}

export function encodeChunk(chunk: Chunk): Buffer {
  return encodeFrame("chunk", chunk);
}

export function decodeChunk(body: Uint8Array, where: string): Chunk {
  return decodeFrame(body, "chunk", where);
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
