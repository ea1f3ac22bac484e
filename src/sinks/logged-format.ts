import { OnceflowError } from "../errors.js";

/** After a rollback, the log can hold output that a later release prepared. */
export function checkLoggedFormat(format: number, known: number, sink: string): void {
  if (format === known) return;
  throw new OnceflowError(
    "FORMAT_TOO_NEW",
    `${sink}'s logged output has format ${format}. Upgrade onceflow.`,
  );
}
