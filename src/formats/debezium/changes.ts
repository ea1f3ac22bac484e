import { Refusal } from "../../errors.js";
import { isPlainObject, quotedName } from "../field-names.js";
import { type JsonSettings, readJsonRecords } from "../json/body.js";
import { parseJson } from "../json/parse.js";
import type { Notices } from "../notices.js";
import { decodeColumns, wholeNumberIn } from "./columns.js";

/** One change to one row. */
export interface Change {
  /** As it is after the change, or as it was before a delete. */
  readonly row: unknown;
  readonly isDelete: boolean;
  /** Undefined if the message gives no time. */
  readonly timeMs: number | undefined;
  readonly finerNs: number;
}

type Fields = Record<string, unknown>;

const UNAVAILABLE = "__debezium_unavailable_value";
const NS_PER_MS = 1_000_000n;
const TIME_FIELDS = [
  ["ts_ns", 1n],
  ["ts_us", 1000n],
  ["ts_ms", NS_PER_MS],
] as const;

/** A message that changes no row gives nothing, and one that cannot be read gives a Refusal. */
export function readChanges(text: string, settings: JsonSettings): (Change | Refusal)[] {
  // This is the tombstone that follows a delete, for the sake of compaction.
  if (text.trim() === "") return [];
  return readJsonRecords(text, settings).flatMap((message) => {
    try {
      return message instanceof Refusal ? message : (changeIn(message, settings) ?? []);
    } catch (error) {
      if (error instanceof Refusal) return error;
      throw error;
    }
  });
}

function changeIn(message: unknown, settings: JsonSettings): Change | undefined {
  const isWrapped = isPlainObject(message) && "payload" in message && !("op" in message);
  const payload = isWrapped ? message.payload : message;
  if (payload === null || payload === "") return undefined;
  if (!isPlainObject(payload)) throw notAChange();
  const { op } = payload;
  if (op === undefined || op === "m") return void passOver(payload, settings.notices);
  if (op === "t") {
    throw refusal(
      "the table was truncated, which names no rows, so results that were made of them still " +
        "stand. Reset the pipeline and take a new snapshot, or delete the rows one by one",
    );
  }
  if (op !== "c" && op !== "u" && op !== "r" && op !== "d") throw notAChange();

  const side = op === "d" ? "before" : "after";
  const given = payload[side];
  // The MongoDB connector gives a document as text.
  const row = typeof given === "string" ? parseJson(given, settings) : given;
  if (!isPlainObject(row)) {
    throw refusal(
      `the change has no row in "${side}". Have the database send it, as with PostgreSQL's ` +
        "REPLICA IDENTITY or MongoDB's capture.mode",
    );
  }
  if (op !== "d") tellOfUnavailable(row, settings.notices);
  if (isWrapped) decodeColumns(row, message.schema, side);
  return { row, isDelete: op === "d", ...timeOf(payload) };
}

/** Throws unless it is a heartbeat, a transaction's mark, a logical message or a schema change. */
function passOver(payload: Fields, notices: Notices): void {
  if ("source" in payload && ("ddl" in payload || "tableChanges" in payload)) {
    const advice = "Check that the pipeline suits the table's new columns.";
    return notices.tell("ddl", "", `a change to the database's schema was passed over. ${advice}`);
  }
  const isHeartbeat = "ts_ms" in payload && Object.keys(payload).every((name) => /^ts_/.test(name));
  const isMark = "event_count" in payload && /^(?:BEGIN|END)$/.test(String(payload.status));
  if (!isHeartbeat && !isMark && payload.op !== "m") throw notAChange();
}

/** The envelope's own time is when the connector saw the change, so it is the second choice. */
function timeOf(payload: Fields): Pick<Change, "timeMs" | "finerNs"> {
  for (const holder of [payload.source, payload].filter(isPlainObject)) {
    for (const [name, unitNs] of TIME_FIELDS) {
      const count = wholeNumberIn(holder[name]);
      if (count === undefined || count < 0n) continue;
      const ns = count * unitNs;
      return { timeMs: Number(ns / NS_PER_MS), finerNs: Number(ns % NS_PER_MS) };
    }
  }
  return { timeMs: undefined, finerNs: 0 };
}

function tellOfUnavailable(row: Fields, notices: Notices): void {
  for (const name in row) {
    if (row[name] !== UNAVAILABLE) continue;
    notices.tell(
      "unavailable",
      name,
      `column ${quotedName(name)} holds Debezium's placeholder for a large value that an update ` +
        "left out. To get the value, set the table's REPLICA IDENTITY to FULL.",
    );
  }
}

function notAChange(): Refusal {
  return refusal(
    'the body is not a Debezium change, with an "op" of c, u, d or r. If the connector flattens ' +
      'its events with ExtractNewRecordState, use format "json"',
  );
}

function refusal(reason: string): Refusal {
  return new Refusal("UNDECODABLE", reason);
}
