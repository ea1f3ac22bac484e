import type { HubEvent } from "../ports/hub.js";
import { type Codec, encodeFrame, valueOf } from "./codec.js";
import { type EventColumns, fromColumns, toColumns } from "./event-columns.js";
import { checksumOf, damaged, type Frame, readFrame, readLastFrame } from "./frame.js";
import { changesVersionOf } from "./old-cells.js";
import type { Batch, Head, LogRecord, Upgrade } from "./records.js";
import {
  fromStoredHead,
  headVersionOf,
  NEWEST_HEAD_VERSION,
  type StoredHead,
  toStoredHead,
} from "./stored-head.js";

/**
 * A record is a body frame, if it has anything large, and then a small summary frame. The tick
 * reads only the summary at a segment's end. A body too large for one append is a spill blob.
 */
export interface Summary {
  readonly kind: LogRecord["kind"];
  readonly head: Head;
  readonly token: string;
  readonly next?: string;
  readonly body?: { readonly checksum: number; readonly spill?: string };
}

/** A summary is larger than this only if its shard has very many channels or destinations. */
export const USUAL_SUMMARY_BYTES = 2048;

const SUMMARY: Codec<Summary, Omit<Summary, "head"> & { readonly head: StoredHead }> = {
  kind: "summary",
  newestVersion: NEWEST_HEAD_VERSION,
  versionFor: ({ head }) => headVersionOf(head),
  encode: (summary, version) => ({ ...summary, head: toStoredHead(summary.head, version) }),
  decode: (stored, version) => ({ ...stored, head: fromStoredHead(stored.head, version) }),
};

interface Body<Events = readonly HubEvent[]> {
  readonly events?: Events;
  readonly batch?: Batch;
  readonly upgrade?: Upgrade;
}

const BODY: Codec<Body, Body<EventColumns>> = {
  kind: "body",
  newestVersion: 3,
  versionFor: ({ upgrade }) => Math.max(1, ...(upgrade?.changes ?? []).map(changesVersionOf)),
  encode: ({ events, ...rest }) => (events ? { events: toColumns(events), ...rest } : rest),
  decode: ({ events, ...rest }) => (events ? { events: fromColumns(events), ...rest } : rest),
};

export function encodeBody(record: LogRecord): Buffer | undefined {
  if (record.kind === "batch") {
    return encodeFrame(BODY, { events: record.events, batch: record.batch });
  }
  if (record.kind === "upgrade") return encodeFrame(BODY, { upgrade: record.upgrade });
  const hasEvents = record.kind === "received" && record.events.length > 0;
  return hasEvents ? encodeFrame(BODY, { events: record.events }) : undefined;
}

export function encodeSummary(record: LogRecord, body?: Buffer, spill?: string): Buffer {
  const { kind, head, token } = record;
  return encodeFrame(SUMMARY, {
    kind,
    head,
    token,
    ...(kind === "seal" && { next: record.next }),
    ...(body && { body: { checksum: checksumOf(body), ...(spill !== undefined && { spill }) } }),
  });
}

/** The bytes must end at a record's end, and may start anywhere before its summary. */
export function lastSummaryIn(bytes: Uint8Array, where: string): Summary {
  return valueOf(readLastFrame(bytes, where), SUMMARY, where);
}

export interface StoredRecord {
  readonly summary: Summary;
  readonly body: Frame | undefined;
  readonly byteLength: number;
}

/** The bytes must start at a record's start and end at a record's end. */
export function* storedRecordsIn(bytes: Uint8Array, where: string): Generator<StoredRecord> {
  for (let startByte = 0; startByte < bytes.length;) {
    const first = readFrame(bytes, startByte, where);
    const body = first.kind === "body" ? first : undefined;
    const last = body ? readFrame(bytes, body.endByte, where) : first;
    const summary = valueOf(last, SUMMARY, where);
    yield { summary, body, byteLength: last.endByte - startByte };
    startByte = last.endByte;
  }
}

/** `bodyFrame` is the one beside the summary, or the one in its spill blob. */
export function toRecord(summary: Summary, bodyFrame: Frame | undefined, where: string): LogRecord {
  const { kind, head, token, next } = summary;
  const body = bodyFrame && valueOf(bodyFrame, BODY, where);
  if (summary.body?.checksum !== bodyFrame?.checksum) {
    throw damaged(where, `has the wrong body for record ${head.recordNumber}`);
  }
  const events = body?.events ?? [];
  if (kind === "batch" && body?.batch) return { kind, head, token, events, batch: body.batch };
  if (kind === "upgrade" && body?.upgrade) return { kind, head, token, upgrade: body.upgrade };
  if (kind === "received") return { kind, head, token, events };
  if (kind === "seal" && next !== undefined) return { kind, head, token, next };
  if (kind === "retired") return { kind, head, token };
  throw damaged(where, `has an incomplete record ${head.recordNumber}`);
}
