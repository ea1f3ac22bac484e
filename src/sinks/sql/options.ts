import { invalidPipeline } from "../../errors.js";
import { checkCount, checkName, checkOptionNames } from "../../options/checks.js";
import { type Duration, durationMs } from "../../options/duration.js";

type FieldOf<T> = unknown extends T ? string : T extends object ? keyof T & string : "value";

export interface SqlSinkOptions<T> {
  /** Unique in the pipeline. The default is `sql:<table>`. */
  readonly name?: string;
  /** The setting that holds a `postgres://` URL. The default is `SqlConnection`. */
  readonly connection?: string;
  /** The fields of a unique index. With them the sink upserts, and without them it appends. */
  readonly key?: FieldOf<T> | readonly FieldOf<T>[];
  /**
   * The fields to write, as a list or as `{ field: "column" }`. The default is all of them. Unless
   * it is mapped, a field such as `orderId` goes to `"orderId"`, `order_id` or `orderid`.
   */
  readonly columns?: readonly FieldOf<T>[] | { readonly [Field in FieldOf<T>]?: string };
  /** The limit on connecting, on a statement, and on a pause in a transaction. Default "30s". */
  readonly timeout?: Duration;
  /** Per process. Default 4. */
  readonly maxConnections?: number;
}

export interface TableName {
  /** Without one, the connection's search path decides. */
  readonly schema?: string | undefined;
  readonly table: string;
}

export interface SqlSettings extends TableName {
  readonly name: string;
  /** The table, as messages show it. */
  readonly label: string;
  readonly connection: string;
  /** Empty when the sink appends. */
  readonly key: readonly string[];
  /** The chosen fields, each with its column if the user named one. */
  readonly columns: ReadonlyMap<string, string | undefined> | undefined;
  readonly timeoutMs: number;
  readonly maxConnections: number;
}

const OPTIONS = ["name", "connection", "key", "columns", "timeout", "maxConnections"];
const MAX_TIMEOUT_MS = 3_600_000;

/** PostgreSQL cuts a longer name short without a word, and so could reach another table. */
const MAX_NAME_BYTES = 63;
export const NAME_RULE = `1 to ${MAX_NAME_BYTES} bytes, with no control characters`;

export function isSqlName(name: unknown): name is string {
  if (typeof name !== "string" || Buffer.byteLength(name) > MAX_NAME_BYTES) return false;
  return /^[^\p{Cc}\p{Cs}]+$/u.test(name);
}

export function sqlSettingsOf(
  target: string | TableName,
  options: SqlSinkOptions<unknown>,
): SqlSettings {
  const { schema, table } = tableNameOf(target);
  const label = schema === undefined ? table : `${schema}.${table}`;
  const at = (option: string): string => `sqlSink("${label}"), ${option}`;
  checkOptionNames(options, OPTIONS, `sqlSink("${label}")`);
  const columns = columnsOf(options.columns, at("columns"));
  const key = options.key === undefined ? [] : fieldList([options.key].flat(), at("key"));
  const unwritten = columns && key.find((field) => !columns.has(field));
  if (unwritten !== undefined) {
    throw invalidPipeline(at("key"), `"${unwritten}" is not one of the fields in \`columns\`.`);
  }
  const timeoutMs = durationMs(options.timeout ?? "30s", at("timeout"), 1);
  if (timeoutMs > MAX_TIMEOUT_MS) throw invalidPipeline(at("timeout"), 'use at most "1h".');
  return {
    ...{ schema, table, label, key, columns, timeoutMs },
    name: checkName(options.name ?? `sql:${label}`, "step", at("name")),
    connection: checkName(options.connection ?? "SqlConnection", "setting", at("connection")),
    maxConnections: checkCount(options.maxConnections ?? 4, 1, 1024, at("maxConnections")),
  };
}

function tableNameOf(target: string | TableName): TableName {
  if (typeof target === "object" && target)
    checkOptionNames(target, ["schema", "table"], "sqlSink");
  const parts: unknown[] =
    typeof target === "string"
      ? target.split(".")
      : [...(target?.schema === undefined ? [] : [target.schema]), target?.table];
  if (parts.length <= 2 && parts.every(isSqlName)) {
    return { schema: parts.at(-2), table: parts.at(-1) as string };
  }
  throw invalidPipeline(
    "sqlSink",
    `give "table", "schema.table" or { schema, table }. Each name is ${NAME_RULE}.`,
  );
}

function columnsOf(columns: unknown, where: string): SqlSettings["columns"] {
  if (columns === undefined) return undefined;
  if (Array.isArray(columns)) {
    return new Map(fieldList(columns, where).map((field) => [field, undefined]));
  }
  if (typeof columns !== "object" || columns === null) {
    throw invalidPipeline(where, 'give a list of fields, or { field: "column" }.');
  }
  if (!fieldList(Object.values(columns), where).every(isSqlName)) {
    throw invalidPipeline(where, `a column's name is ${NAME_RULE}.`);
  }
  return new Map(Object.entries(columns as Record<string, string>));
}

function fieldList(names: readonly unknown[], where: string): readonly string[] {
  const areDistinct = names.length > 0 && new Set(names).size === names.length;
  if (areDistinct && names.every((name) => typeof name === "string")) return names;
  throw invalidPipeline(where, "give one or more names, each once.");
}
