import { gunzipSync } from "node:zlib";
import { Refusal } from "../errors.js";
import {
  checkBodyOptions,
  DEFAULT_LIMITS,
  tooManyRecords,
  type BodyOptions,
} from "./body-options.js";
import { readCsvRecords } from "./csv/body.js";
import { decodeBody, encodingNamed, isGzip } from "./encoding.js";
import { readJsonRecords } from "./json/body.js";
import { readInRuns } from "./json/runs.js";

export type { BodyOptions } from "./body-options.js";

export interface BodyReader {
  /** The records in one event. Throws an UNDECODABLE or TOO_LARGE Refusal. */
  (body: Uint8Array): unknown[];
  /** The source's options, for commands that must turn a file into bodies that it can read. */
  readonly options: BodyOptions;
  /**
   * Parses many small bodies in one go, which is quicker. It gives each event's one record, or
   * undefined for an event that must be read on its own.
   */
  readTogether(events: readonly { readonly body: Uint8Array }[]): (object | undefined)[];
}

export function createBodyReader(options: BodyOptions, where: string): BodyReader {
  checkBodyOptions(options, where);
  const { format = "json", envelope, csv } = options;
  const { maxDepth = DEFAULT_LIMITS.maxDepth, maxRecords = DEFAULT_LIMITS.maxRecords } = options;
  const encoding = options.encoding === undefined ? undefined : encodingNamed(options.encoding);
  const json = { envelope, maxDepth, maxRecords };
  const read = (body: Uint8Array): unknown[] => {
    const bytes = expandBody(body, options);
    // A copy, so that no callback can change the bytes that the log and dead letters keep.
    if (format === "binary") return [Buffer.from(bytes)];
    const text = decodeBody(bytes, encoding);
    if (format === "text") return [text];
    const records =
      format === "json" ? readJsonRecords(text, json) : readCsvRecords(text, csv, maxRecords);
    if (records.length > maxRecords) throw tooManyRecords(maxRecords);
    return records;
  };
  const isPlainJson =
    format === "json" && envelope === undefined && (encoding ?? "utf-8") === "utf-8";
  const limits = { maxDepth, maxBodyBytes: options.maxBodyBytes ?? DEFAULT_LIMITS.maxBodyBytes };
  const readTogether: BodyReader["readTogether"] = (events) =>
    isPlainJson ? readInRuns(events, limits) : [];
  return Object.assign(read, { options, readTogether });
}

/** Checks the body's size, and expands it if it is gzip and the format is not "binary". */
export function expandBody(body: Uint8Array, options: BodyOptions): Uint8Array {
  const maxBodyBytes = options.maxBodyBytes ?? DEFAULT_LIMITS.maxBodyBytes;
  if (body.length > maxBodyBytes) {
    throw new Refusal(
      "TOO_LARGE",
      `the body is ${body.length} bytes, over the limit of ${maxBodyBytes}. ` +
        "Send smaller events, or raise the source's maxBodyBytes",
    );
  }
  if (!isGzip(body) || options.format === "binary") return body;
  const maxOutputLength = options.maxExpandedBytes ?? DEFAULT_LIMITS.maxExpandedBytes;
  try {
    return gunzipSync(body, { maxOutputLength });
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    if (code === "ERR_BUFFER_TOO_LARGE") {
      throw new Refusal(
        "TOO_LARGE",
        `the gzipped body expands past the limit of ${maxOutputLength} bytes. ` +
          "Send smaller events, or raise the source's maxExpandedBytes",
      );
    }
    throw new Refusal(
      "UNDECODABLE",
      `the body starts like gzip, but is ${code === "Z_BUF_ERROR" ? "cut short" : "damaged"}. ` +
        'Check the sender, or use format "binary" if it is not gzip',
      { cause },
    );
  }
}
