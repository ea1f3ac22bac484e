// Which streams a step or sink can take without giving a wrong answer.
import type { Sink, StreamShape } from "../ports/sink.js";
import type { Node } from "./nodes.js";
import type { Step } from "./steps/upstream.js";

export function problemOfInputs(
  inputs: readonly Node[],
  { takesUpdates, takesChanges }: Pick<Step, "takesUpdates" | "takesChanges">,
): string | undefined {
  const emits = inputs.map(({ shape }) => shape.emit);
  if (emits.includes("changes") && !takesChanges) {
    return (
      "its input's rows can be deleted, and it cannot take a row back. Changes can go through " +
      "stateless steps, aggregate, windows and a join with other changes, and to sinks. To give " +
      "each event its row of a table, use joinAsOf."
    );
  }
  if (takesUpdates || emits.every((emit) => emit === "append" || emit === "changes"))
    return undefined;
  return (
    "its input repeats a row whenever that row changes, so it would be counted many times. " +
    'Put a window with emit: "append" before this step, or give the step before emit: "changes".'
  );
}

export function problemOfSink(sink: Sink<unknown>, shape: StreamShape): string | undefined {
  if (shape.emit !== "changes" || sink.takesDeletes) return sink.check?.(shape);
  return (
    "its stream deletes rows, and this sink would take a delete for a row. Give foreachBatch, or " +
    "a sink of your own, takesDeletes: true, and carry out the rows that have isDelete."
  );
}
