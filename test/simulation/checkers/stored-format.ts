import { brotliDecompressSync, crc32 } from "node:zlib";
import { violated } from "./violation.js";

/** A second reader of the stored format. It shares no code with the engine's, nor its mistakes. */

export interface Head {
  readonly recordNumber: number;
  readonly planVersion: number;
  readonly batchId: number;
  readonly batchTimeMs: number;
  readonly position: number;
  readonly evaluatedThrough: number;
  readonly time?: { readonly hold: { readonly waitsFor: string } | null };
  /** Present if a batch has left work for the next. It names the steps that have paused. */
  readonly unfinished?: readonly string[];
}

/** A writer's notice that it is at work on a shard. */
export interface Claim {
  readonly holder: string;
  readonly batchId: number;
  readonly doing: "evaluating" | "committing" | "delivering" | "owing" | "nothing";
  readonly suspicion: { readonly deaths: number } | null;
}

/** How many records of a chunk have been taken, while the rest wait. */
export interface Cursor {
  readonly sequenceNumber: number;
  readonly records: number;
}

export interface Summary {
  readonly kind: "received" | "batch" | "upgrade" | "seal" | "retired";
  readonly head: Head;
  readonly next?: string;
  readonly body?: { readonly spill?: string };
}

export interface EventColumns {
  readonly numbers: (number | [difference: number, length: number])[];
  readonly bodySizes: number[];
  readonly bodies: Buffer;
}

export interface StepChanges {
  readonly step: string;
  readonly watermarkMs: number;
  readonly droppedBuckets: string[];
  readonly buckets: [name: string, cells: (string | null)[]][];
}

export interface Batch {
  readonly fromSequenceNumber: number;
  readonly lost?: { readonly from: number; readonly through: number };
  readonly changes: StepChanges[];
  readonly outputs: { readonly sink: string; readonly payload: Buffer }[];
  readonly chunks: { readonly to: { stage: string; partition: string }; bodies: Buffer[] }[];
  readonly deadLetters?: Buffer;
  readonly progress: { readonly events: number };
}

export interface Body {
  readonly events?: EventColumns;
  readonly batch?: Batch;
  readonly upgrade?: {
    readonly discarded: string[];
    readonly renamed: [from: string, to: string][];
    readonly changes: StepChanges[];
  };
}

export interface Manifest {
  readonly generation: number;
  /** `<stage>/<partition>` */
  readonly partitions: readonly string[];
}

export interface Chunk {
  readonly from: {
    readonly generation: number;
    readonly stage: string;
    readonly partition: string;
  };
  readonly number: number;
  readonly records: Buffer;
}

/** In the order of their numbers, from 1. */
const VERSIONS_BY_KIND = Object.values({
  manifest: [1, 2, 3, 4],
  checkpoint: [1, 2, 3],
  snapshot: [1, 2, 3],
  body: [1, 3],
  summary: [1, 2, 3],
  chunk: [1, 3, 4],
  marker: [1],
  status: [1],
  claim: [3],
});

/** Of the first frame. */
export function versionOf(stored: Uint8Array): number {
  return Buffer.from(stored.buffer, stored.byteOffset, stored.length).readUInt16LE(4);
}

function hasKnownVersion(bytes: Buffer, start: number): boolean {
  const version = bytes.readUInt16LE(start + 4);
  const kind = bytes.readUInt16LE(start + 6);
  return (VERSIONS_BY_KIND[kind - 1] ?? []).includes(version);
}

/** "OFLW" | version u16 | kind u16 | length u32 | packed value | CRC-32 u32 | length u32 */
export function framesIn(stored: Uint8Array, where: string): unknown[] {
  const bytes = Buffer.from(stored.buffer, stored.byteOffset, stored.length);
  const values: unknown[] = [];
  for (let start = 0; start < bytes.length || values.length === 0;) {
    const length = start + 20 <= bytes.length ? bytes.readUInt32LE(start + 8) : Infinity;
    const end = start + 12 + length;
    const isSound =
      end + 8 <= bytes.length &&
      bytes.toString("latin1", start, start + 4) === "OFLW" &&
      hasKnownVersion(bytes, start) &&
      bytes.readUInt32LE(end) === crc32(bytes.subarray(start, end)) &&
      bytes.readUInt32LE(end + 4) === length;
    if (!isSound) violated("8 Stored bytes are checked", `${where} lacks a version or checksum`);
    const value = unpacked(bytes.subarray(start + 12, end)) as { head?: Head };
    if (value.head?.unfinished && bytes.readUInt16LE(start + 4) < 3) {
      violated("8 Stored bytes are checked", `older code would misread the head in ${where}`);
    }
    values.push(value);
    start = end + 8;
  }
  return values;
}

/** JSON text and then the bytes that it refers to, each behind its length. */
export function unpacked(bytes: Buffer): unknown {
  const parts: Buffer[] = [];
  for (let at = 0; at < bytes.length;) {
    const length = bytes.readUInt32LE(at);
    parts.push(bytes.subarray(at + 4, (at += 4 + length)));
  }
  return untagged(JSON.parse(String(parts[0])), parts);
}

function untagged(json: unknown, parts: Buffer[]): unknown {
  if (typeof json !== "object" || json === null) return json;
  const fields = json as Record<string, unknown>;
  if (Array.isArray(json)) return json.map((item) => untagged(item, parts));
  if (fields.$ === "undefined") return undefined;
  if (fields.$ === "number") return Number(fields.v);
  if (fields.$ === "buffer" || fields.$ === "bytes") return parts[Number(fields.v) + 1];
  for (const name in fields) fields[name] = untagged(fields[name], parts);
  return fields;
}

export function eventsIn(columns: EventColumns | undefined): [sequence: number, body: Buffer][] {
  let sequence = 0;
  let at = 0;
  const differences = (columns?.numbers ?? []).flatMap((entry) =>
    Array.isArray(entry) ? Array<number>(entry[1]).fill(entry[0]) : entry,
  );
  return (columns?.bodySizes ?? []).map((size, index) => [
    (sequence += differences[index] as number),
    columns?.bodies.subarray(at, (at += size)) as Buffer,
  ]);
}

export function manifestIn(bytes: Uint8Array): Manifest {
  const { generation, stages } = framesIn(bytes, "the manifest")[0] as {
    generation: number;
    stages: { name: string; partitions: string[] }[];
  };
  const partitions = stages.flatMap(({ name, partitions }) =>
    partitions.map((p) => `${name}/${p}`),
  );
  return { generation, partitions };
}

export function chunkIn(body: Uint8Array): Chunk {
  return framesIn(body, "a chunk")[0] as Chunk;
}

interface ChunkRecords {
  readonly text: string;
  readonly values: unknown[];
  /** From version 4. `deletes` has the places of the records that only take a row back. */
  readonly details: { readonly deletes?: number[] } | undefined;
}

export function recordsIn({ records }: Chunk): ChunkRecords {
  const text = String(brotliDecompressSync(records));
  const { values, details } = JSON.parse(text);
  return { text, values: rowsOf(values), details };
}

function rowsOf(values: unknown[] | Record<string, unknown[]>): unknown[] {
  if (Array.isArray(values)) return values;
  const columns = Object.entries(values);
  return (columns[0]?.[1] ?? []).map((_, index) =>
    Object.fromEntries(columns.map(([name, cells]) => [name, cells[index]])),
  );
}

export function linesIn<T>(bytes: Buffer | undefined): T[] {
  return bytes === undefined ? [] : JSON.parse(`[${String(bytes).trim().replaceAll("\n", ",")}]`);
}
