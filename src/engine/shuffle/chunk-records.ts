import { brotliCompressSync, brotliDecompressSync, constants } from "node:zlib";
import { messageOf } from "../../errors.js";
import { damaged } from "../../log/frame.js";
import type { ShardId } from "../../log/paths.js";
import { HubOrigin, Item } from "../../operators/runtime/item.js";
import { ArrivedEvent, type Properties } from "../../ports/hub.js";
import { fromNumberColumn, type NumberColumn, toNumberColumn } from "../../values/number-column.js";
import { decodeValue, encodeValue } from "../../values/storable.js";
import { type Details, detailsOf, hasDetails, restoreDetails } from "./chunk-details.js";
import {
  type ChunkValues,
  fieldHolding,
  fieldOf,
  fromChunkValues,
  toChunkValues,
} from "./chunk-values.js";

/** A record, and the number of its route in the chunk. */
export class Routed {
  constructor(
    readonly route: number,
    readonly item: Item,
  ) {}
}

/** A chunk's records: a JSON value, compressed with Brotli. */
interface Columns {
  /** Or the name of the field of `values` that holds the very same text. */
  readonly keyIds: string[] | string;
  readonly values: ChunkValues;
  /**
   * Every route, then every event time, sequence number, enqueued time and watermark. Last comes
   * every record's progress, unless each is the same as its watermark.
   */
  readonly numbers: NumberColumn;
  readonly hasProgress: boolean;
  /** None for a record that is a whole event of the sender's own partition, with no properties. */
  readonly extras: Extras[];
  readonly details?: Details;
}

type Extras = [
  index: number,
  uid: string | null,
  source: string,
  partition: string,
  partitionKey: string | null,
  properties: Properties | null,
  systemProperties: Properties | null,
];

/** Bounds what a chunk expands to, however well its records compress. */
export const MAX_RECORDS_BYTES = 16 * 1024 * 1024;

/**
 * What a chunk's compressed records may come to, besides its first. The host reads thousands of
 * chunks ahead whatever their size, so they must be far smaller than the hub allows.
 */
export const USUAL_CHUNK_BYTES = 8000;

// At this quality Brotli is twice as quick as deflate at its quickest, and nearly as small.
const BROTLI = {
  params: { [constants.BROTLI_PARAM_QUALITY]: 1, [constants.BROTLI_PARAM_LGWIN]: 18 },
};

export function encodeRecords(records: readonly Routed[], sender: ShardId, what: string): Buffer {
  const { length } = records;
  const numbers = new Float64Array(6 * length);
  let hasProgress = false;
  for (let index = 0; index < length; index++) {
    const { route, item } = records[index]!;
    numbers[index] = route;
    numbers[length + index] = item.timeMs;
    numbers[2 * length + index] = item.origin.event.sequenceNumber;
    numbers[3 * length + index] = item.origin.event.enqueuedAtMs;
    numbers[4 * length + index] = item.watermarkMs;
    numbers[5 * length + index] = item.progressMs;
    hasProgress ||= item.progressMs !== item.watermarkMs;
  }
  const keyIds = records.map(({ item }) => item.keyId as string);
  const values = toChunkValues(records.map(({ item }) => item.value));
  const columns: Columns = {
    keyIds: fieldHolding(keyIds, values) ?? keyIds,
    values,
    numbers: toNumberColumn(hasProgress ? numbers : numbers.subarray(0, 5 * length)),
    hasProgress,
    extras: extrasOf(records, sender),
    ...(haveDetails(records) && { details: detailsOf(records.map(({ item }) => item)) }),
  };
  return Buffer.from(encodeValue(columns, what));
}

export function haveDetails(records: readonly Routed[]): boolean {
  return records.some(({ item }) => hasDetails(item));
}

function extrasOf(records: readonly Routed[], sender: ShardId): Extras[] {
  const extras: Extras[] = [];
  records.forEach(({ item: { ownUid = null, origin } }, index) => {
    const { source, partition } = origin;
    const { partitionKey = null, properties = null, systemProperties = null } = origin.event;
    const isPlain = (ownUid ?? partitionKey ?? properties ?? systemProperties) === null;
    if (isPlain && source === sender.stage && partition === sender.partition) return;
    extras.push([index, ownUid, source, partition, partitionKey, properties, systemProperties]);
  });
  return extras;
}

export function compressRecords(encoded: Buffer): Buffer {
  return brotliCompressSync(encoded, BROTLI);
}

export const NO_RECORDS = compressRecords(
  encodeRecords([], { stage: "", partition: "" }, "nothing"),
);

/** Each item has its sender's progress, and no slot yet. */
export function decodeRecords(compressed: Uint8Array, sender: ShardId, where: string): Routed[] {
  try {
    const encoded = brotliDecompressSync(compressed, { maxOutputLength: MAX_RECORDS_BYTES });
    return recordsIn(decodeValue(encoded.toString()) as Columns, sender);
  } catch (error) {
    throw damaged(where, `holds records that cannot be decoded (${messageOf(error)})`);
  }
}

function recordsIn(columns: Columns, sender: ShardId): Routed[] {
  const values = fromChunkValues(columns.values);
  const { length } = values;
  const keyIds =
    typeof columns.keyIds === "string" ? fieldOf(columns.values, columns.keyIds) : columns.keyIds;
  const numbers = fromNumberColumn(columns.numbers, (columns.hasProgress ? 6 : 5) * length);
  const plain: Extras = [0, null, sender.stage, sender.partition, null, null, null];
  let extrasTaken = 0;
  const records = new Array<Routed>(length);
  for (let index = 0; index < length; index++) {
    const extras =
      columns.extras[extrasTaken]?.[0] === index ? columns.extras[extrasTaken++]! : plain;
    const event = new ArrivedEvent(
      numbers[2 * length + index]!,
      numbers[3 * length + index]!,
      undefined,
      extras[4] ?? undefined,
      extras[5] ?? undefined,
      extras[6] ?? undefined,
    );
    const origin = new HubOrigin(extras[2], extras[3], event);
    const timeMs = numbers[length + index]!;
    const watermarkMs = numbers[4 * length + index]!;
    const progressMs = columns.hasProgress ? numbers[5 * length + index]! : watermarkMs;
    const uid = extras[1] ?? undefined;
    const item = new Item(values[index], uid, timeMs, origin, watermarkMs, progressMs, 0);
    item.keyId = keyIds[index] as string;
    records[index] = new Routed(numbers[index]! | 0, item);
  }
  if (columns.details)
    restoreDetails(
      records.map(({ item }) => item),
      columns.details,
    );
  return records;
}
