import { invalidPipeline, isPermanent, messageOf, OnceflowError } from "../errors.js";
import type { BuiltInSink, Sink, SinkRow, WritingBatch } from "../ports/sink.js";
import { checkChoice, checkFunction, checkOptionNames } from "../options/checks.js";
import { clone } from "../values/clone.js";
import { resultIdOf } from "./changes.js";

export interface BatchRow<T> {
  /** The same in every resend, so a destination can use it to drop repeats. */
  readonly uid: string;
  readonly value: T;
  readonly eventTime: Date;
  /** Under `changes`: names the result that this row updates or deletes. */
  readonly id?: string;
  /** Under `changes`: whether the result is gone. `value` is then what was last sent for it. */
  readonly isDelete?: boolean;
  /** Under `changes`: the row that this one replaces, if any. */
  readonly previous?: { readonly value: T; readonly eventTime: Date };
}

export interface ForeachBatchOptions {
  /** Default "foreachBatch". */
  readonly name?: string;
  /** "at-most-once" never repeats a call, so a crash or a failure can lose the batch in flight. */
  readonly delivery?: "at-least-once" | "at-most-once";
  /** Says that your code looks at each row's `isDelete`. A `changes` stream needs it. */
  readonly takesDeletes?: boolean;
  /** Also calls your code, with no rows, when a `complete` result is empty. Default false. */
  readonly takesEmptyResults?: boolean;
}

/** This is stored in the log, so every later release must be able to hand it over. */
type LoggedRow<T> = [uid: string, timeMs: number, value: T, change?: LoggedChange<T>];
type LoggedChange<T> = [id: string, isDelete: boolean, previous?: [timeMs: number, value: T]];

const OPTIONS = ["name", "delivery", "takesDeletes", "takesEmptyResults"];

const NEEDS_OPTION =
  "a waiting batch has deletes, which your callback would take for rows. Have it look at each " +
  "row's `isDelete`, and give foreachBatch the option { takesDeletes: true }.";

/**
 * Hands each committed batch to your code. A batch that may not have arrived is handed over
 * again, identical, before any later one. Rows pass through the log, so they must be storable.
 */
export function foreachBatch<T>(
  write: (rows: BatchRow<T>[], batch: Required<WritingBatch>) => unknown,
  options: ForeachBatchOptions = {},
): Sink<T> {
  checkFunction(write, "foreachBatch");
  checkOptionNames(options, OPTIONS, "foreachBatch");
  const deliveries = ["at-least-once", "at-most-once"] as const;
  const takesDeletes = checkFlag(options.takesDeletes, "foreachBatch, takesDeletes");
  const sink: BuiltInSink<T, LoggedRow<T>[]> = {
    name: options.name ?? "foreachBatch",
    builtIn: "foreach-batch",
    delivery: checkChoice(options.delivery, deliveries, "foreachBatch, delivery"),
    takesEmptyResults: checkFlag(options.takesEmptyResults, "foreachBatch, takesEmptyResults"),
    takesDeletes,
    open: (_, { emit }) => ({
      prepare: (rows) =>
        rows.map(emit === "changes" ? loggedChange : (row) => [row.uid, row.timeMs, row.value]),
      async write(rows, batch) {
        // Earlier code may have logged them.
        if (!takesDeletes && rows.some(([, , , change]) => change?.[1])) {
          throw new OnceflowError("INVALID_PIPELINE", `sink "${batch.sink}": ${NEEDS_OPTION}`);
        }
        try {
          await write(rows.map(batchRowOf), batch as Required<WritingBatch>);
          return [];
        } catch (error) {
          if (!isPermanent(error)) throw error;
          return rows.map(([uid, , value]) => ({ uid, value, reason: messageOf(error) }));
        }
      },
    }),
  };
  return sink;
}

function loggedChange<T>(row: SinkRow<T>): LoggedRow<T> {
  const { uid, timeMs, value, isDelete = false, previous } = row;
  const change: LoggedChange<T> = [resultIdOf(row), isDelete];
  if (previous) change[2] = [previous.timeMs, previous.value];
  return [uid, timeMs, value, change];
}

/** The callback gets copies, so that what it changes cannot spoil the dead letters. */
function batchRowOf<T>([uid, timeMs, value, change]: LoggedRow<T>): BatchRow<T> {
  const row = { uid, value: clone(value), eventTime: new Date(timeMs) };
  if (!change) return row;
  const [id, isDelete, old] = change;
  const previous = old && { previous: { value: clone(old[1]), eventTime: new Date(old[0]) } };
  return { ...row, id, isDelete, ...previous };
}

function checkFlag(value: unknown, where: string): boolean {
  if (value === undefined || typeof value === "boolean") return value === true;
  throw invalidPipeline(where, "use true or false.");
}
