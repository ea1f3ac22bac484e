import { setMaxListeners } from "node:events";
import { clauseOf, hasCode, messageOf, OnceflowError } from "../../errors.js";
import type { SinkNode } from "../../pipeline/nodes.js";
import type { Services } from "../../ports/services.js";
import type { SinkWriter } from "../../ports/sink.js";
import { withTimeLimit } from "../../async/time-limit.js";

const CLOSE_LIMIT_MS = 5000;

export type OpenSink = (node: SinkNode, services: Services) => SinkWriter<unknown, unknown>;

export const openSink: OpenSink = (node, services) => node.sink.open(services, node.shape);

/** Opens each sink once per process, when it is first needed. */
export class SinkWriters {
  readonly #writers = new Map<SinkNode, SinkWriter<unknown, unknown>>();
  readonly #abandoning = new AbortController();

  constructor(
    private readonly services: Services,
    private readonly open: OpenSink,
  ) {
    setMaxListeners(Infinity, this.abandoned);
  }

  /** Aborted once the process has stopped waiting for its deliveries. */
  get abandoned(): AbortSignal {
    return this.#abandoning.signal;
  }

  of(node: SinkNode): SinkWriter<unknown, unknown> {
    const writer = this.#writers.get(node) ?? this.open(node, this.services);
    this.#writers.set(node, writer);
    return writer;
  }

  /** Cancels every delivery, now and from now on, and closes the sinks. */
  abandon(): Promise<void> {
    const message = "a delivery was cancelled. The next process will finish it.";
    this.#abandoning.abort(new OnceflowError("SHUTTING_DOWN", message));
    return this.close();
  }

  async close(): Promise<void> {
    const { clock, logger } = this.services;
    const writers = [...this.#writers];
    this.#writers.clear();
    await Promise.all(
      writers.map(([{ name }, writer]) =>
        withTimeLimit(clock, CLOSE_LIMIT_MS, "closing", () => writer.close?.()).catch(
          (error: unknown) =>
            logger.warn("A sink did not close", { sink: name, error: messageOf(error) }),
        ),
      ),
    );
  }
}

/** Errors that already name a remedy other than retrying are kept as they are. */
export function sinkFailure(shard: string, sink: string, cause: unknown): OnceflowError {
  if (hasCode(cause) && cause.remedy !== "retry") return cause;
  const problem = `${shard}, sink "${sink}": ${clauseOf(cause)}`;
  return new OnceflowError("SINK_FAILED", `${problem}. The shard waits and tries again.`, {
    cause,
  });
}
