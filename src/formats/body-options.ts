import { invalidPipeline, Refusal } from "../errors.js";
import { isDelimiter } from "./csv/rows.js";
import { encodingNamed } from "./encoding.js";

/** How a source turns an event's bytes into records. */
export interface BodyOptions {
  /**
   * "json" (the default): one value, an array or JSON Lines. "csv": a record for each row.
   * "text": the whole body as a string. "binary": the bytes, untouched.
   */
  readonly format?: "json" | "text" | "csv" | "binary" | undefined;
  /** The field of a JSON body that holds its array of records, such as Azure Monitor's "records". */
  readonly envelope?: string | undefined;
  readonly csv?:
    | {
        /** The columns' names. Without them, each body's first row is its header. */
        readonly columns?: readonly string[] | undefined;
        /** One character. The default is a comma. */
        readonly delimiter?: string | undefined;
      }
    | undefined;
  /**
   * The encoding of bodies with no byte-order mark, such as "windows-1252". The default is UTF-8.
   */
  readonly encoding?: string | undefined;
  /** The largest body, as sent. The default is 1 MiB. */
  readonly maxBodyBytes?: number | undefined;
  /** The most that a gzipped body may expand to. The default is 16 MiB. */
  readonly maxExpandedBytes?: number | undefined;
  /** How deeply JSON arrays and objects may nest. The default is 64, and the most is 200. */
  readonly maxDepth?: number | undefined;
  /** The most records in one event. The default is 100,000. */
  readonly maxRecords?: number | undefined;
}

const MIB = 1024 * 1024;

export const DEFAULT_LIMITS = {
  maxBodyBytes: MIB,
  maxExpandedBytes: 16 * MIB,
  maxDepth: 64,
  maxRecords: 100_000,
} as const;

/** Beyond these, a body would not fit in a string, or a record could not be stored. */
const CEILINGS = {
  maxBodyBytes: 256 * MIB,
  maxExpandedBytes: 256 * MIB,
  maxDepth: 200,
  maxRecords: 10_000_000,
} as const;

export function checkBodyOptions(options: BodyOptions, where: string): void {
  const problem = formatProblem(options) ?? csvProblem(options) ?? limitProblem(options);
  if (problem) throw invalidPipeline(where, problem);
}

function formatProblem({ format = "json", envelope, encoding }: BodyOptions): string | undefined {
  if (!["json", "text", "csv", "binary"].includes(format)) {
    return `"${String(format)}" is not a format. Use "json", "text", "csv" or "binary", or give a decode function.`;
  }
  if (envelope !== undefined && (format !== "json" || typeof envelope !== "string" || !envelope)) {
    return 'envelope must be the name of a field, such as "records", and needs format "json".';
  }
  if (encoding === undefined) return undefined;
  if (format === "binary") return 'format "binary" is not text, so remove encoding.';
  if (encodingNamed(encoding)) return undefined;
  return `"${String(encoding)}" is not an encoding. Use a name such as "utf-8", "utf-16le" or "windows-1252".`;
}

function csvProblem({ format, csv }: BodyOptions): string | undefined {
  if (csv === undefined) return undefined;
  if (format !== "csv") return 'the csv options need format: "csv".';
  const { columns, delimiter = "," } = csv;
  if (!isDelimiter(delimiter)) return 'csv.delimiter must be one character, such as ";" or "\\t".';
  if (columns === undefined) return undefined;
  const areNames =
    Array.isArray(columns) && columns.every((name) => typeof name === "string" && name);
  if (areNames && columns.length > 0 && new Set(columns).size === columns.length) return undefined;
  return "csv.columns must list one or more names, each only once.";
}

function limitProblem(options: BodyOptions): string | undefined {
  for (const [name, ceiling] of Object.entries(CEILINGS)) {
    const limit = options[name as keyof typeof CEILINGS] ?? 1;
    if (!Number.isInteger(limit) || limit < 1 || limit > ceiling) {
      return `${name} must be a whole number from 1 to ${ceiling}.`;
    }
  }
  return undefined;
}

export function tooManyRecords(maxRecords: number): Refusal {
  return new Refusal(
    "TOO_LARGE",
    `the body holds more than ${maxRecords} records. Send fewer in each event, or raise the source's maxRecords`,
  );
}
