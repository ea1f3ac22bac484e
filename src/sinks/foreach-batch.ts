import { invalidPipeline, isPermanent, messageOf } from "../errors.js";
import type { BuiltInSink, Sink, WritingBatch } from "../ports/sink.js";
import { checkChoice, checkFunction, checkOptionNames } from "../options/checks.js";
import { clone } from "../values/clone.js";

export interface BatchRow<T> {
  /** The same in every resend, so a destination can use it to drop repeats. */
  readonly uid: string;
  readonly value: T;
  readonly eventTime: Date;
}

export interface ForeachBatchOptions {
  /** Default "foreachBatch". */
  readonly name?: string;
  /** "at-most-once" never repeats a call, so a crash or a failure can lose the batch in flight. */
  readonly delivery?: "at-least-once" | "at-most-once";
  /** Also calls your code, with no rows, when a `complete` result is empty. Default false. */
  readonly takesEmptyResults?: boolean;
}

/**
 * Hands each committed batch to your code. A batch that may not have arrived is handed over
 * again, identical, before any later one. Rows pass through the log, so they must be storable.
 */
export function foreachBatch<T>(
  write: (rows: BatchRow<T>[], batch: Required<WritingBatch>) => unknown,
  options: ForeachBatchOptions = {},
): Sink<T> {
  checkFunction(write, "foreachBatch");
  checkOptionNames(options, ["name", "delivery", "takesEmptyResults"], "foreachBatch");
  const deliveries = ["at-least-once", "at-most-once"] as const;
  const sink: BuiltInSink<T, [uid: string, timeMs: number, value: T][]> = {
    name: options.name ?? "foreachBatch",
    builtIn: "foreach-batch",
    delivery: checkChoice(options.delivery, deliveries, "foreachBatch, delivery"),
    takesEmptyResults: checkFlag(options.takesEmptyResults, "foreachBatch, takesEmptyResults"),
    open: () => ({
      prepare: (rows) => rows.map(({ uid, timeMs, value }) => [uid, timeMs, value]),
      async write(rows, batch) {
        try {
          // The callback gets copies, so that what it changes cannot spoil the dead letters.
          await write(
            rows.map(([uid, timeMs, value]) => ({
              uid,
              value: clone(value),
              eventTime: new Date(timeMs),
            })),
            batch as Required<WritingBatch>,
          );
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

function checkFlag(value: unknown, where: string): boolean {
  if (value === undefined || typeof value === "boolean") return value === true;
  throw invalidPipeline(where, "use true or false.");
}
