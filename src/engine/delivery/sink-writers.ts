import { clauseOf, hasCode, messageOf, OnceflowError } from "../../errors.js";
import type { SinkNode } from "../../pipeline/nodes.js";
import type { Services } from "../../ports/services.js";
import type { SinkWriter } from "../../ports/sink.js";

export type OpenSink = (node: SinkNode, services: Services) => SinkWriter<unknown, unknown>;

export const openSink: OpenSink = (node, services) => node.sink.open(services, node.shape);

/** Opens each sink once per process, when it is first needed. */
export class SinkWriters {
  readonly #writers = new Map<SinkNode, SinkWriter<unknown, unknown>>();

  constructor(
    private readonly services: Services,
    private readonly open: OpenSink,
  ) {}

  of(node: SinkNode): SinkWriter<unknown, unknown> {
    const writer = this.#writers.get(node) ?? this.open(node, this.services);
    this.#writers.set(node, writer);
    return writer;
  }

  async close(): Promise<void> {
    for (const [{ name }, writer] of this.#writers) {
      try {
        await writer.close?.();
      } catch (error) {
        this.services.logger.warn("A sink did not close", { sink: name, error: messageOf(error) });
      }
    }
    this.#writers.clear();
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
