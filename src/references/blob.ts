import { Readable } from "node:stream";
import { hasCode, invalidPipeline, messageOf, OnceflowError } from "../errors.js";
import { createBodyReader } from "../formats/body.js";
import { invalidInput, MAX_RECORD_BYTES } from "../formats/files/record.js";
import {
  type InputFileOptions,
  optionProblem,
  readInputFile,
} from "../formats/files/input-file.js";
import type { Reference } from "../operators/stateless/lookup.js";
import { checkName, checkOptionNames, checkSyncFunction } from "../options/checks.js";
import type { Key } from "../values/key.js";
import {
  type AllRows,
  type AnyDuplicates,
  cachedReference,
  OPTION_NAMES,
  type ReferenceOptions,
  settingsOf,
  type ValidFrom,
} from "./reference.js";
import { RowIndex, tooLarge } from "./row-index.js";

export interface BlobReferenceOptions<Row> extends ReferenceOptions {
  readonly key: (row: Row) => Key | undefined;
  /** When a row takes over from its key's earlier one. An event finds the row of its own time. */
  readonly validFrom?: (row: Row) => ValidFrom;
  /** By default the content decides. */
  readonly format?: "json" | "jsonl" | "csv";
  /** Of a blob that is not UTF-8, such as "windows-1252". */
  readonly encoding?: string;
  /** Between CSV cells. By default the content decides. */
  readonly delimiter?: string;
  /** The decimal mark in CSV numbers. By default the content decides. */
  readonly decimal?: "." | ",";
}

const readRows = createBodyReader({ maxBodyBytes: 2 * MAX_RECORD_BYTES }, "blobReference");

/** A JSON, JSON Lines or CSV blob as reference data for `lookup`. `Row` is taken on trust. */
export function blobReference<Row = Record<string, unknown>>(
  container: string,
  blob: string,
  options: BlobReferenceOptions<Row>,
): Reference<Row>;
/** The same, where an event finds every row of its key. */
export function blobReference<Row = Record<string, unknown>>(
  container: string,
  blob: string,
  options: AnyDuplicates<BlobReferenceOptions<Row>> & AllRows,
): Reference<Readonly<Row>[], never>;
export function blobReference<Row>(
  container: string,
  blob: string,
  options: AnyDuplicates<BlobReferenceOptions<Row>>,
): Reference<unknown> {
  checkName(container, "container", "blobReference");
  if (typeof blob !== "string" || !isBlobName(blob)) {
    throw invalidPipeline("blobReference", 'give the blob\'s name, such as "prices/today.csv".');
  }
  const where = `blobReference("${container}", "${blob}")`;
  checkOptionNames(options, [...OPTION_NAMES, "format", "encoding", "delimiter", "decimal"], where);
  const settings = settingsOf(options, where);
  const key = checkSyncFunction(options.key, `${where}, key`);
  const name = `blob "${container}/${blob}"`;
  const { format, encoding, delimiter, decimal } = options;
  const file: InputFileOptions = { name, format, encoding, delimiter, decimal };
  const problem = optionProblem(file);
  if (problem) throw invalidPipeline(where, withOptionNames(problem));

  const { connection } = settings;
  const resource = { kind: "container", name: container, connection, blob, hasKey: true } as const;
  return cachedReference(resource, settings, async (services, before, { signal, progressed }) => {
    const store = services.blobs(container, connection);
    const info = await store.stat(blob, signal);
    if (before && info?.etag === before.etag) return before;
    if (info && info.size > settings.maxBytes) throw tooLarge(name, settings);
    progressed(info?.size);
    const stored = info && (await store.read(blob, 0, signal));
    if (!stored) throw invalidInput(name, undefined, "it does not exist. Upload it.");

    const notice = (message: string): void => services.logger.warn(withOptionNames(message));
    const index = new RowIndex(name, settings, notice);
    try {
      const chunks = readInputFile(Readable.from([stored.bytes]), { ...file, notice });
      for await (const records of chunks) {
        progressed();
        for (const { body, line } of records) {
          index.charge(body.length);
          for (const row of rowsIn(body, name, line)) {
            const validFrom = (): unknown => options.validFrom?.(row as Row);
            index.add(row, () => key(row as Row), `the row on line ${line}`, validFrom);
          }
        }
      }
    } catch (error) {
      if (!hasCode(error, "INVALID_INPUT")) throw error;
      const message = error.message.slice(`${error.code}: `.length);
      throw new OnceflowError(error.code, withOptionNames(message));
    }
    return { rows: index.finish(), etag: stored.etag };
  });
}

function rowsIn(body: Uint8Array, name: string, line: number): unknown[] {
  try {
    return readRows(body);
  } catch (error) {
    // The reader's advice is for a hub's sender, so only its first sentence is kept.
    const [problem] = messageOf(error).replace("the body", "the row").split(". ");
    throw invalidInput(name, line, `${problem}. Correct the blob.`);
  }
}

/** A URL drops "." and ".." segments, and turns a backslash into a slash. */
function isBlobName(name: string): boolean {
  return name.length <= 1024 && !/^$|[\p{Cc}\p{Cs}\\]|[./]$|(?:^|\/)\.\.?\//u.test(name);
}

/** The file reader's advice names command-line flags. */
function withOptionNames(message: string): string {
  return message.replace(/--(format|encoding|delimiter|decimal)\b/g, "the option $1");
}
