import { hasCode, invalidPipeline, messageOf, Refusal } from "../../errors.js";
import { asBuffer } from "../../values/storable.js";
import { type BodyOptions, DEFAULT_LIMITS, tooManyRecords } from "../body-options.js";
import { parseOrUndefined } from "../json/parse.js";
import { blockAt, expandBlock, isContainer, readHeader, recordsIn } from "./container.js";
import { Cursor, CutShort } from "./cursor.js";
import { avroScalars, readerOf, type ValueReader } from "./values.js";

/** Reads a container, or one bare record if the options give its schema. */
export function createAvroReader(
  options: BodyOptions,
  where: string,
): (body: Uint8Array) => unknown[] {
  const { maxDepth = DEFAULT_LIMITS.maxDepth, maxRecords = DEFAULT_LIMITS.maxRecords } = options;
  const { maxExpandedBytes = DEFAULT_LIMITS.maxExpandedBytes } = options;
  // A missing package should stop the deployment, and not each event.
  avroScalars();
  const readBare = bareReader(options.avro?.schema, where);

  function readContainer(bytes: Buffer, cursor: Cursor): unknown[] {
    const header = readHeader(bytes);
    const records: unknown[] = [];
    for (let at = header.end, bytesLeft = maxExpandedBytes; at < bytes.length;) {
      const block = blockAt(bytes, at, header);
      if (typeof block === "number") throw new CutShort();
      if (records.length + block.count > maxRecords) throw tooManyRecords(maxRecords);
      const data = expandBlock(block, header.codec, bytesLeft);
      if (data === undefined) {
        throw new Refusal(
          "TOO_LARGE",
          `the Avro body expands past the limit of ${maxExpandedBytes} bytes. ` +
            "Send smaller events, or raise the source's maxExpandedBytes",
        );
      }
      for (const record of recordsIn(cursor.moveTo(data), block.count, header))
        records.push(record);
      bytesLeft -= data.length;
      at = block.end;
    }
    return records;
  }

  return (body) => {
    const bytes = asBuffer(body);
    // This allows as many values as JSON of the same size could hold.
    const cursor = new Cursor(maxDepth, Math.max(maxExpandedBytes, bytes.length) / 2);
    if (isContainer(bytes)) return readContainer(bytes, cursor);
    if (!readBare) {
      throw new Refusal(
        "UNDECODABLE",
        "the body is not an Avro container. For bare records, give the source avro.schema; " +
          "with `onceflow send`, add --keep-avro",
      );
    }
    const record = readBare(cursor.moveTo(bytes), 0);
    if (cursor.at === bytes.length) return [record];
    throw new Refusal(
      "UNDECODABLE",
      "the body has bytes after its Avro record. Check that avro.schema is the writer's, and " +
        "that the sender puts no schema id in front",
    );
  };
}

function bareReader(schema: object | string | undefined, where: string): ValueReader | undefined {
  if (schema === undefined) return undefined;
  try {
    return readerOf(typeof schema === "string" ? (parseOrUndefined(schema) ?? schema) : schema);
  } catch (error) {
    throw hasCode(error) ? error : invalidPipeline(`${where}, avro.schema`, `${messageOf(error)}.`);
  }
}
