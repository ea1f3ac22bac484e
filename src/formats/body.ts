import { gunzipSync } from "node:zlib";
import { Refusal } from "../errors.js";
import type { Logger } from "../ports/services.js";
import { checkBodyOptions, DEFAULT_LIMITS, type BodyOptions } from "./body-options.js";
import { isGzip } from "./encoding.js";
import { type ReaderOptions, RecordReader } from "./record-reader.js";

export type { BodyOptions } from "./body-options.js";

type NoticeLogger = Pick<Logger, "warn">;

export interface BodyReader {
  /**
   * The records in one event. Throws an UNDECODABLE or TOO_LARGE Refusal, or gives one in the place
   * of a record that is refused by itself. Under "debezium", each record is a `Change`.
   */
  (body: Uint8Array, logger?: NoticeLogger): unknown[];
  /** The source's options, for commands that must turn a file into bodies that it can read. */
  readonly options: ReaderOptions;
  /**
   * Parses many small bodies in one go, which is quicker. It gives each event's one record, or
   * undefined for an event that must be read on its own.
   */
  readTogether(
    events: readonly { readonly body: Uint8Array }[],
    logger?: NoticeLogger,
  ): (object | undefined)[];
}

export function createBodyReader(options: ReaderOptions, where: string): BodyReader {
  checkBodyOptions(options, where);
  const reader = new RecordReader(options, where);
  const read = (body: Uint8Array, logger?: NoticeLogger): unknown[] => {
    reader.notices.logger = logger;
    return reader.read(expandBody(body, options));
  };
  const readTogether: BodyReader["readTogether"] = (events, logger) => {
    reader.notices.logger = logger;
    return reader.readTogether(events);
  };
  return Object.assign(read, { options, readTogether });
}

/** Checks the body's size, and expands it if it is gzip and the format lets that be told. */
export function expandBody(body: Uint8Array, options: BodyOptions): Uint8Array {
  const maxBodyBytes = options.maxBodyBytes ?? DEFAULT_LIMITS.maxBodyBytes;
  if (body.length > maxBodyBytes) {
    throw new Refusal(
      "TOO_LARGE",
      `the body is ${body.length} bytes, over the limit of ${maxBodyBytes}. ` +
        "Send smaller events, or raise the source's maxBodyBytes",
    );
  }
  // A bare Avro record may start with any bytes.
  if (!isGzip(body) || options.format === "binary" || options.avro?.schema) return body;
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
