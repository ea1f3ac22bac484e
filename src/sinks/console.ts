import { messageOf } from "../errors.js";
import type { BuiltInSink, Sink } from "../ports/sink.js";
import { checkOptionNames } from "../options/checks.js";
import { toPlainJson } from "../values/plain-json.js";
import { changeJson } from "./changes.js";

/** Prints each row to standard output as a line of JSON. A batch that is resent prints again. */
export function consoleSink<T>(options: { readonly name?: string } = {}): Sink<T> {
  checkOptionNames(options, ["name"], "consoleSink");
  const sink: BuiltInSink<T, string> & { canRepeatName: boolean } = {
    name: options.name ?? "console",
    builtIn: "console",
    // Nothing that is stored depends on this sink's name, so several can be told apart by number.
    canRepeatName: options.name === undefined,
    takesDeletes: true,
    open: (_, { emit }) => ({
      prepare(rows, batch) {
        let lines = "";
        for (const row of rows) {
          try {
            lines += `${emit === "changes" ? changeJson(row) : toPlainJson(row.value)}\n`;
          } catch (error) {
            batch.refuse(row, messageOf(error));
          }
        }
        return lines === "" ? undefined : lines;
      },
      // Waiting for the write is the back-pressure when the reader of a pipe is slow.
      write: (lines) =>
        new Promise<void>((resolve, reject) => {
          process.stdout.write(lines, (error) => (error ? reject(error) : resolve()));
        }),
    }),
  };
  return sink;
}
