import { brotliCompressSync, brotliDecompressSync, constants } from "node:zlib";
import { messageOf } from "../errors.js";
import { damaged } from "../log/frame.js";
import type { ShardId } from "../log/paths.js";
import { Item } from "../operators/item.js";
import type { Properties } from "../ports/hub.js";
import { decodeValue, encodeValue } from "../values/storable.js";

/** A record, and the number of its route in the chunk. */
export interface Routed {
  readonly route: number;
  readonly item: Item;
}

/** A chunk's records: a JSON value, compressed with Brotli. */
interface Columns {
  readonly keyIds: string[];
  readonly values: unknown[];
  /**
   * Six for each record: its route; its event time, sequence number and enqueued time, each less
   * the previous record's; and its watermark and progress, each less its event time.
   */
  readonly numbers: number[];
  /** For each record, 0 if it is a whole event of the sender's own partition, with no properties. */
  readonly extras: (Extras | 0)[];
}

type Extras = [
  uid: string | null,
  source: string,
  partition: string,
  partitionKey: string | null,
  properties: Properties | null,
  systemProperties: Properties | null,
];

/** Bounds what a chunk expands to, however well its records compress. */
export const MAX_RECORDS_BYTES = 16 * 1024 * 1024;

// At this quality Brotli is twice as quick as deflate at its quickest, and nearly as small.
const BROTLI = {
  params: { [constants.BROTLI_PARAM_QUALITY]: 1, [constants.BROTLI_PARAM_LGWIN]: 18 },
};

export function encodeRecords(records: readonly Routed[], sender: ShardId, what: string): Buffer {
  const columns: Columns = { keyIds: [], values: [], numbers: [], extras: [] };
  let before: Item | undefined;
  for (const { route, item } of records) {
    const { event } = item.origin;
    columns.keyIds.push(item.keyId as string);
    columns.values.push(item.value);
    columns.numbers.push(
      route,
      item.timeMs - (before?.timeMs ?? 0),
      event.sequenceNumber - (before?.origin.event.sequenceNumber ?? 0),
      event.enqueuedAtMs - (before?.origin.event.enqueuedAtMs ?? 0),
      item.watermarkMs - item.timeMs,
      item.progressMs - item.timeMs,
    );
    columns.extras.push(extrasOf(item, sender));
    before = item;
  }
  return Buffer.from(encodeValue(columns, what));
}

function extrasOf({ ownUid, origin }: Item, sender: ShardId): Extras | 0 {
  const { source, partition } = origin;
  const { partitionKey = null, properties = null, systemProperties = null } = origin.event;
  const isPlain = (ownUid ?? partitionKey ?? properties ?? systemProperties) === null;
  if (isPlain && source === sender.stage && partition === sender.partition) return 0;
  return [ownUid ?? null, source, partition, partitionKey, properties, systemProperties];
}

export function compressRecords(encoded: Buffer): Buffer {
  return brotliCompressSync(encoded, BROTLI);
}

export const NO_RECORDS = compressRecords(
  encodeRecords([], { stage: "", partition: "" }, "nothing"),
);

/** Each item has its sender's progress, and no slot yet. */
export function decodeRecords(compressed: Uint8Array, sender: ShardId, where: string): Routed[] {
  let columns: Columns;
  try {
    const encoded = brotliDecompressSync(compressed, { maxOutputLength: MAX_RECORDS_BYTES });
    columns = decodeValue(encoded.toString()) as Columns;
  } catch (error) {
    throw damaged(where, `holds records that cannot be decoded (${messageOf(error)})`);
  }
  const plain: Extras = [null, sender.stage, sender.partition, null, null, null];
  let at = 0;
  const next = (): number => columns.numbers[at++] as number;
  let [timeMs, sequenceNumber, enqueuedAtMs] = [0, 0, 0];
  return columns.keyIds.map((keyId, index) => {
    const extras = columns.extras[index] || plain;
    const route = next();
    timeMs += next();
    const event = {
      sequenceNumber: (sequenceNumber += next()),
      enqueuedAtMs: (enqueuedAtMs += next()),
      partitionKey: extras[3] ?? undefined,
      properties: extras[4] ?? undefined,
      systemProperties: extras[5] ?? undefined,
    };
    const origin = { source: extras[1], partition: extras[2], event };
    const value = columns.values[index];
    const item = new Item(
      value,
      extras[0] ?? undefined,
      timeMs,
      origin,
      timeMs + next(),
      timeMs + next(),
      0,
    );
    item.keyId = keyId;
    return { route, item };
  });
}
