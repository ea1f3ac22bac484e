import { type EventColumns, fromColumns, toColumns } from "./event-columns.js";
import { checksumOf, damaged, encodeFrame, type Frame, readFrame, valueOf } from "./frame.js";
import type { Batch, Head, LogRecord, Upgrade } from "./records.js";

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

export const MAX_SUMMARY_BYTES = 2048;

interface Body {
  readonly events?: EventColumns;
  readonly batch?: Batch;
  readonly upgrade?: Upgrade;
}

export function encodeBody(record: LogRecord): Buffer | undefined {
  if (record.kind === "batch") {
    return encodeFrame("body", { events: toColumns(record.events), batch: record.batch });
  }
  if (record.kind === "upgrade") return encodeFrame("body", { upgrade: record.upgrade });
  const hasEvents = record.kind === "received" && record.events.length > 0;
  return hasEvents ? encodeFrame("body", { events: toColumns(record.events) }) : undefined;
}

export function encodeSummary(record: LogRecord, body?: Buffer, spill?: string): Buffer {
  const { kind, head, token } = record;
  return encodeFrame("summary", {
    kind,
    head,
    token,
    ...(kind === "seal" && { next: record.next }),
    ...(body && { body: { checksum: checksumOf(body), ...(spill !== undefined && { spill }) } }),
  } satisfies Summary);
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
    const summary = valueOf<Summary>(last, "summary", where);
    yield { summary, body, byteLength: last.endByte - startByte };
    startByte = last.endByte;
  }
}

/** `bodyFrame` is the one beside the summary, or the one in its spill blob. */
export function toRecord(summary: Summary, bodyFrame: Frame | undefined, where: string): LogRecord {
  const { kind, head, token, next } = summary;
  if (summary.body?.checksum !== bodyFrame?.checksum) {
    throw damaged(where, `has the wrong body for record ${head.recordNumber}`);
  }
  const body = bodyFrame && valueOf<Body>(bodyFrame, "body", where);
  const events = body?.events ? fromColumns(body.events) : [];
  if (kind === "batch" && body?.batch) return { kind, head, token, events, batch: body.batch };
  if (kind === "upgrade" && body?.upgrade) return { kind, head, token, upgrade: body.upgrade };
  if (kind === "received") return { kind, head, token, events };
  if (kind === "seal" && next !== undefined) return { kind, head, token, next };
  if (kind === "retired") return { kind, head, token };
  throw damaged(where, `has an incomplete record ${head.recordNumber}`);
}
