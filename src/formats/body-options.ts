import { invalidPipeline, Refusal } from "../errors.js";
import { checkOptionNames } from "../options/checks.js";
import { isDelimiter } from "./csv/rows.js";
import { encodingNamed } from "./encoding.js";

/** How a source turns an event's bytes into records. */
export interface BodyOptions {
  /**
   * "json" (the default): one value, an array or JSON Lines. "csv": a record for each row.
   * "text": the whole body as a string. "binary": the bytes, untouched. "avro": the records of
   * a container, or one record under `avro.schema`. "debezium": the row of each JSON change event.
   */
  readonly format?: "json" | "text" | "csv" | "binary" | "avro" | "debezium" | undefined;
  /** The field of a JSON body that holds its array of records, such as Azure Monitor's "records". */
  readonly envelope?: string | undefined;
  readonly csv?:
    | {
        /** The columns' names. Without them, each body's first row is its header. */
        readonly columns?: readonly string[] | undefined;
        /** One character. The default is a comma. */
        readonly delimiter?: string | undefined;
        /** Columns that stay text, such as codes. So do those for which the schema takes text. */
        readonly text?: readonly string[] | undefined;
      }
    | undefined;
  readonly avro?:
    | {
        /** The writer's schema, or its JSON text, for bodies that hold one bare record. */
        readonly schema?: object | string | undefined;
      }
    | undefined;
  /**
   * Fields to read in any letter case, and to spell as given here, such as "properties.durationMs".
   * `true` takes the names from the schema. Either way, the envelope may be in any case too.
   */
  readonly ignoreCase?: boolean | readonly string[] | undefined;
  /** Fields whose text holds JSON, or `true` for any. Either way, a whole body may be such text. */
  readonly parseJson?: boolean | readonly string[] | undefined;
  /** Fields to read as an exact `Decimal`, such as "lines.price", or `true` for every number. */
  readonly decimals?: boolean | readonly string[] | undefined;
  /** A record that cannot be read is a dead letter by itself, and the rest of its body goes on. */
  readonly keepGoodRecords?: boolean | undefined;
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

const FORMATS = ["json", "text", "csv", "binary", "avro", "debezium"];
const FIELD_OPTIONS = ["ignoreCase", "parseJson", "decimals"] as const;

/** The options that say how to read a body, and that a `decode` function therefore replaces. */
export const READING_OPTIONS = [
  ...(["format", "envelope", "csv", "avro", "encoding", "keepGoodRecords"] as const),
  ...FIELD_OPTIONS,
];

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
  const { csv, avro } = options;
  if (csv !== undefined) checkOptionNames(csv, ["columns", "delimiter", "text"], `${where}, csv`);
  if (avro !== undefined) checkOptionNames(avro, ["schema"], `${where}, avro`);
  const problem =
    formatProblem(options) ?? csvProblem(options) ?? fieldProblem(options) ?? limitProblem(options);
  if (problem) throw invalidPipeline(where, problem);
}

function formatProblem({
  format = "json",
  envelope,
  encoding,
  avro,
}: BodyOptions): string | undefined {
  if (!FORMATS.includes(format)) {
    return `"${String(format)}" is not a format. Use one of ${FORMATS.join(", ")}, or give a decode function.`;
  }
  if (envelope !== undefined && (format !== "json" || typeof envelope !== "string" || !envelope)) {
    return 'envelope must be the name of a field, such as "records", and needs format "json".';
  }
  if (avro !== undefined && format !== "avro") return 'the avro options need format: "avro".';
  if (encoding === undefined) return undefined;
  if (format === "binary" || format === "avro") {
    return `format "${format}" is not text, so remove encoding.`;
  }
  if (encodingNamed(encoding)) return undefined;
  return `"${String(encoding)}" is not an encoding. Use a name such as "utf-8", "utf-16le" or "windows-1252".`;
}

function csvProblem({ format, csv }: BodyOptions): string | undefined {
  if (csv === undefined) return undefined;
  if (format !== "csv") return 'the csv options need format: "csv".';
  const { columns, delimiter = ",", text = [] } = csv;
  if (!isDelimiter(delimiter)) return 'csv.delimiter must be one character, such as ";" or "\\t".';
  if (!areNames(text)) return 'csv.text must list columns, such as ["code"].';
  if (columns === undefined) return undefined;
  if (!areNames(columns) || columns.length === 0 || new Set(columns).size < columns.length) {
    return "csv.columns must list one or more names, each only once.";
  }
  const unknown = text.find((name) => !columns.includes(name));
  return unknown && `csv.text names "${unknown}", which is not one of csv.columns.`;
}

function fieldProblem(options: BodyOptions): string | undefined {
  const { format, keepGoodRecords = false } = options;
  if (typeof keepGoodRecords !== "boolean") return "keepGoodRecords must be true or false.";
  for (const name of FIELD_OPTIONS) {
    const fields = options[name] ?? false;
    if (typeof fields !== "boolean" && !areNames(fields)) {
      return `${name} must be true, or a list of fields such as ["total", "lines.price"].`;
    }
    if (fields && (format === "text" || format === "binary")) {
      return `format "${format}" has no fields, so remove ${name}.`;
    }
  }
  return undefined;
}

function areNames(names: unknown): boolean {
  return Array.isArray(names) && names.every((name) => typeof name === "string" && name);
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

/** Refuses a whole body for one record's fault, and says what else that holds up. */
export function withGoodRecords(fault: string, goodCount: number): Refusal {
  const others = goodCount === 1 ? "1 good record is" : `${goodCount} good records are`;
  return new Refusal(
    "UNDECODABLE",
    `${fault}. ${others} set aside with it. Correct the sender, or set keepGoodRecords: true`,
  );
}
