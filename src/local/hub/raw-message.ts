import rhea from "rhea";
import { contentStart, malformed, skipValue, textAt } from "./amqp-values.js";

// Messages stay as the bytes that the producer sent. Decoding and encoding them again would change
// the types of their properties: a long would come back as a uint, and a uuid as binary.

const HEADER = 0x70;
const DELIVERY_ANNOTATIONS = 0x71;
const MESSAGE_ANNOTATIONS = 0x72;
const PROPERTIES = 0x73;
const DATA = 0x75;
const SEQUENCE = 0x76;

const NULL = 0x40;
const LIST = [0x45, 0xc0, 0xd0];
const MAP = [0xc1, 0xd1];
/** The sections in order of their codes, from the header's, and the types that each may hold. */
const SECTIONS: readonly { name: string; holds?: readonly number[] }[] = [
  { name: "amqp:header:list", holds: LIST },
  { name: "amqp:delivery-annotations:map", holds: MAP },
  { name: "amqp:message-annotations:map", holds: MAP },
  { name: "amqp:properties:list", holds: LIST },
  { name: "amqp:application-properties:map", holds: MAP },
  // The JavaScript SDK sends a null body as a data section that holds null.
  { name: "amqp:data:binary", holds: [0xa0, 0xb0, NULL] },
  { name: "amqp:amqp-sequence:list", holds: LIST },
  { name: "amqp:amqp-value:*" },
  { name: "amqp:footer:map", holds: MAP },
];

const PARTITION_KEY = "x-opt-partition-key";
const STAMPS = ["x-opt-sequence-number", "x-opt-offset", "x-opt-enqueued-time"] as const;
const SEQUENCE_NUMBER_KEY = symbol(STAMPS[0]);
const OFFSET_KEY = symbol(STAMPS[1]);
const ENQUEUED_TIME_KEY = symbol(STAMPS[2]);
const NOTHING = Buffer.alloc(0);

interface Section {
  readonly code: number;
  readonly start: number;
  readonly valueAt: number;
  readonly end: number;
}

/** A message from a producer, cut where the hub adds its annotations. */
export interface RawMessage {
  readonly header: Buffer;
  /** Each is one encoded key and its value. */
  readonly annotations: readonly Buffer[];
  readonly rest: Buffer;
  readonly partitionKey: { readonly text: string; readonly annotation: Buffer } | undefined;
}

export interface Stamp {
  readonly sequenceNumber: number;
  readonly offset: number;
  readonly enqueuedAtMs: number;
}

export function parseMessage(bytes: Buffer): RawMessage {
  return cut(bytes, sectionsOf(bytes));
}

/** A batch holds one whole message in each data section, and the key that they all share. */
export function parseBatch(bytes: Buffer): RawMessage[] {
  const sections = sectionsOf(bytes);
  const { partitionKey } = cut(bytes, sections);
  const messages = sections
    .filter(({ code }) => code === DATA)
    .map(({ valueAt, end }) => parseMessage(bytes.subarray(contentStart(bytes, valueAt), end)));
  if (messages.length === 0) throw malformed("a batch holds no messages");
  return messages.map((message) => ({ ...message, partitionKey }));
}

/** The message as consumers get it. */
export function stampMessage(message: RawMessage, stamp: Stamp): Buffer {
  const offset = String(stamp.offset);
  const entries = [
    SEQUENCE_NUMBER_KEY,
    eightBytes(0x81, stamp.sequenceNumber),
    OFFSET_KEY,
    Buffer.from(`\xa1${String.fromCharCode(offset.length)}${offset}`, "latin1"),
    ENQUEUED_TIME_KEY,
    eightBytes(0x83, stamp.enqueuedAtMs),
    ...message.annotations,
    ...(message.partitionKey ? [message.partitionKey.annotation] : []),
  ];
  const pairs = entries.length - STAMPS.length;
  const map = Buffer.from([0x00, 0x53, MESSAGE_ANNOTATIONS, 0xd1, 0, 0, 0, 0, 0, 0, 0, 0]);
  const sizeBytes = entries.reduce((total, entry) => total + entry.length, 4);
  map.writeUInt32BE(sizeBytes, 4);
  map.writeUInt32BE(2 * pairs, 8);
  return Buffer.concat([message.header, map, ...entries, message.rest]);
}

export function encodeDeliveryAnnotations(annotations: Record<string, unknown>): Buffer {
  const encoded = rhea.message.encode({ delivery_annotations: annotations });
  const section = sectionsOf(encoded).find(({ code }) => code === DELIVERY_ANNOTATIONS);
  return encoded.subarray(section?.start, section?.end);
}

/** Delivery annotations belong after the header, if there is one. */
export function withDeliveryAnnotations(stamped: Buffer, section: Buffer): Buffer {
  const at = sectionCode(stamped, 0) === HEADER ? skipValue(stamped, 0) : 0;
  return Buffer.concat([stamped.subarray(0, at), section, stamped.subarray(at)]);
}

function sectionsOf(bytes: Buffer): Section[] {
  const sections: Section[] = [];
  let previous = 0;
  for (let start = 0; start < bytes.length;) {
    if (bytes[start] !== 0x00) throw malformed("a section has no descriptor");
    const valueAt = skipValue(bytes, start + 1);
    const end = skipValue(bytes, valueAt);
    const code = sectionCode(bytes, start);
    const kind = SECTIONS[code - HEADER];
    if (!kind || kind.holds?.includes(bytes[valueAt] as number) === false) {
      throw malformed("a section is unknown or holds the wrong type");
    }
    const mayRepeat = code === DATA || code === SEQUENCE;
    if (code < previous || (code === previous && !mayRepeat)) {
      throw malformed("its sections are out of order");
    }
    if (code === PROPERTIES) checkTimes(bytes, valueAt, end);
    sections.push({ code, start, valueAt, end });
    previous = code;
    start = end;
  }
  if (sections.length === 0) throw malformed("it is empty");
  return sections;
}

/** The JavaScript SDK throws on any other type here, so one such event would block its readers. */
function checkTimes(bytes: Buffer, listAt: number, end: number): void {
  for (let at = contentStart(bytes, listAt), field = 0; at < end; field++) {
    const isTimeField = field === 8 || field === 9;
    if (isTimeField && bytes[at] !== NULL && bytes[at] !== 0x83) {
      throw malformed("its creation or expiry time is not a timestamp");
    }
    at = skipValue(bytes, at);
  }
}

function sectionCode(bytes: Buffer, start: number): number {
  if (bytes[start + 1] === 0x53) return bytes.readUInt8(start + 2);
  if (bytes[start + 1] === 0x80) return Number(bytes.readBigUInt64BE(start + 2));
  const name = textAt(bytes, start + 1);
  return HEADER + SECTIONS.findIndex((section) => section.name === name);
}

function cut(bytes: Buffer, sections: readonly Section[]): RawMessage {
  const annotations: Buffer[] = [];
  let partitionKey: RawMessage["partitionKey"];
  const map = sections.find(({ code }) => code === MESSAGE_ANNOTATIONS);
  for (let at = map ? contentStart(bytes, map.valueAt) : 0; map && at < map.end;) {
    const name = textAt(bytes, at);
    const valueAt = skipValue(bytes, at);
    const annotation = bytes.subarray(at, skipValue(bytes, valueAt));
    at += annotation.length;
    if (name === PARTITION_KEY) {
      const text = textAt(bytes, valueAt);
      partitionKey = text === undefined ? undefined : { text, annotation };
    } else if (!STAMPS.some((stamp) => stamp === name)) {
      // A forwarded event still has the stamps of the hub that it came from.
      annotations.push(annotation);
    }
  }
  const restAt = sections.find(({ code }) => code > MESSAGE_ANNOTATIONS)?.start ?? bytes.length;
  const header = sections[0]?.code === HEADER ? bytes.subarray(0, sections[0].end) : NOTHING;
  return { header, annotations, rest: bytes.subarray(restAt), partitionKey };
}

function symbol(name: string): Buffer {
  return Buffer.concat([Buffer.from([0xa3, name.length]), Buffer.from(name, "ascii")]);
}

function eightBytes(typeCode: number, value: number): Buffer {
  const bytes = Buffer.allocUnsafe(9);
  bytes[0] = typeCode;
  bytes.writeBigInt64BE(BigInt(value), 1);
  return bytes;
}
