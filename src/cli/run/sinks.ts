import { type OpenSink, openSink } from "../../engine/delivery/sink-writers.js";
import { messageOf } from "../../errors.js";
import { kindOf, type Sink } from "../../ports/sink.js";
import { invalidUse } from "../input-files.js";

/** Keeps standard output for rows. Whatever else is written there goes to standard error. */
export class RowOutput {
  /** Set once the reader of a pipe has gone, as `head` does. */
  isClosed = false;
  readonly #write = process.stdout.write.bind(process.stdout);

  constructor(private readonly beforeWriting: () => void) {
    // A failed write tells its callback too.
    process.stdout.on("error", () => undefined);
    process.stdout.write = (...args: unknown[]): boolean => {
      beforeWriting();
      process.stderr.write(...(args as Parameters<typeof process.stderr.write>));
      // Nobody may wait for standard output to drain.
      return true;
    };
  }

  /** Waiting for the write is the back-pressure when the reader is slow. */
  async write(lines: string): Promise<void> {
    if (this.isClosed) return;
    if (process.stdout.isTTY) this.beforeWriting();
    const error = await new Promise<unknown>((resolve) => this.#write(lines, resolve));
    if (!error) return;
    this.isClosed = ["EPIPE", "EOF", "ECONNRESET"].includes((error as { code: string }).code);
    if (!this.isClosed) throw invalidUse(`standard output failed: ${messageOf(error)}`);
  }
}

/** Whether the sink would write to a service. */
export function isOnlyChecked(sink: Sink<unknown>): boolean {
  return ["table", "blob", "sql", "event-hub"].includes(kindOf(sink));
}

export function sinksForFiles(output: RowOutput): OpenSink {
  return (node, services) => {
    const writer = openSink(node, services);
    if (kindOf(node.sink) === "console")
      return { ...writer, write: (lines) => output.write(lines as string) };
    if (!isOnlyChecked(node.sink)) return writer;
    // Preparing shows the rows that the service would refuse. Nothing is kept or written.
    return {
      prepare: async (rows, batch) => void (await writer.prepare(rows, batch)),
      write: () => Promise.resolve(),
      close: async () => writer.close?.(),
    };
  };
}
