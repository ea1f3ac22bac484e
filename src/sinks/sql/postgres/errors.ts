import { hasCode, messageOf, OnceflowError } from "../../../errors.js";
import type { Rejection } from "../dialect.js";
import type { SqlSettings } from "../options.js";

const MAX_REASON_CHARACTERS = 500;

interface ServerError {
  readonly code?: string;
  readonly severity?: string;
  readonly column?: string;
}

/** Socket errors have codes too, but no severity. */
function sqlStateOf(error: unknown): string {
  const { code, severity } = error as ServerError;
  return severity === undefined ? "" : (code ?? "");
}

/**
 * Bad data (22), a constraint (23), a view's check (44), a value too large to index (54000), or two
 * rows that the server takes for one key (21000). A sequence that has run out is no row's fault.
 */
export function rejectionOf(error: unknown): Rejection | undefined {
  const state = sqlStateOf(error);
  if (!/^(?:22|23|44|54000|21000)/.test(state) || state === "2200H") return undefined;
  const message = messageOf(error).slice(0, MAX_REASON_CHARACTERS);
  return {
    reason: `PostgreSQL refused the row: ${message} (SQLSTATE ${state})`,
    emptyColumn: state === "23502" ? (error as ServerError).column : undefined,
  };
}

/** The driver's error is not kept as the cause: it can hold the URL, or a row's values. */
export function outageOf(error: unknown, { label, connection, key }: SqlSettings): OnceflowError {
  if (hasCode(error)) return error;
  const state = sqlStateOf(error);
  const { code } = error as ServerError;
  const problem = `PostgreSQL, table "${label}": ${messageOf(error)}${code ? ` (${code})` : ""}`;
  const fix = (remedy: string): OnceflowError =>
    new OnceflowError("INVALID_SETTING", `${problem}. ${remedy}. The rows wait until then.`);

  if (code === "ERR_INVALID_URL" || error instanceof URIError) return badUrl(connection);
  if (/^(?:28|3D)/.test(state)) return fix(`Correct the setting "${connection}"`);
  if (state === "42P10") return fix(`Add a primary key or unique index on (${key.join(", ")})`);
  if (state === "428C9") return fix("Leave that field out with sqlSink's `columns`");
  if (state === "42501") {
    return fix(
      "The role needs SELECT, INSERT and UPDATE on the table and on onceflow_batches and " +
        "onceflow_keys, and CREATE on their schema unless they exist. A stream of changes " +
        "also needs DELETE on the table, and all four rights on onceflow_holders",
    );
  }
  return new OnceflowError("SINK_FAILED", problem);
}

export function badUrl(connection: string): OnceflowError {
  return new OnceflowError(
    "INVALID_SETTING",
    `sqlSink needs the setting "${connection}" to hold a URL such as ` +
      "postgres://user:password@host:5432/database?sslmode=verify-full, " +
      "with any special characters in the password percent-encoded.",
  );
}
