import { setMaxListeners } from "node:events";
import { shardLabel } from "../../log/paths.js";
import type { Batch, BatchRecord, Head } from "../../log/records.js";
import { runsOf } from "../../ports/hub-runs.js";
import type { BatchInfo } from "../../ports/sink.js";
import { unlessAborted } from "../../async/abort.js";
import { withTimeLimit } from "../../async/time-limit.js";
import { hubOf, type ShardContext, stageNamed } from "../context.js";
import { deadLetterPath } from "../dead-letters/letters.js";
import { OutputWrite } from "./output-write.js";
import { sinkFailure } from "./sink-writers.js";
import { limitAfterTimeOut, limitAfterWaiting } from "./write-limit.js";

export function batchInfoOf(
  { address }: ShardContext,
  head: Pick<Head, "batchId" | "batchTimeMs" | "position">,
  fromSequenceNumber: number,
): Omit<BatchInfo, "sink"> {
  const { batchId, batchTimeMs, position } = head;
  // Spreading an object and then adding fields is slow enough to show in a profile.
  const { pipeline, generation, stage, partition } = address;
  return {
    pipeline,
    generation,
    stage,
    partition,
    batchId,
    batchTimeMs,
    fromSequenceNumber,
    throughSequenceNumber: position,
  };
}

/** What a batch owes to one destination. Run again, it goes on from where it stopped. */
interface Errand {
  readonly name: string;
  run(isReplay: boolean, signal: AbortSignal): Promise<void>;
}

/** Takes one committed batch to its sinks, the shuffle and the dead-letter store. */
export class Delivery {
  readonly record: BatchRecord;
  readonly #context: ShardContext;
  /** Each with the time limit of its next attempt. */
  readonly #pending: Map<Errand, number>;
  #isReplay: boolean;

  /** `isOwn` says that this writer committed the batch, and so has not tried to deliver it before. */
  constructor(context: ShardContext, record: BatchRecord, isOwn: boolean) {
    this.record = record;
    this.#context = context;
    this.#isReplay = !isOwn;
    const waitedMs = isOwn ? 0 : context.services.clock.now() - record.head.batchTimeMs;
    const limitMs = limitAfterWaiting(context.plan.settings.sinkTimeoutMs, waitedMs);
    this.#pending = new Map(errandsOf(context, record).map((errand) => [errand, limitMs]));
  }

  /** After a failure it can be called again, and then repeats only what has not succeeded. */
  async attempt(): Promise<void> {
    const { services, sinks, address } = this.#context;
    const isReplay = this.#isReplay;
    this.#isReplay = true;
    const failures: Error[] = [];
    await Promise.all(
      [...this.#pending].map(async ([errand, limitMs]) => {
        let given: AbortSignal | undefined;
        const run = (signal: AbortSignal): Promise<void> => {
          // Each request in flight listens, and Node would take more than ten for a leak.
          setMaxListeners(Infinity, signal);
          given = signal;
          return errand.run(isReplay, signal);
        };
        try {
          await withTimeLimit(services.clock, limitMs, "the write", run, sinks.abandoned);
          this.#pending.delete(errand);
        } catch (error) {
          if (given?.aborted) this.#pending.set(errand, limitAfterTimeOut(limitMs));
          failures.push(sinkFailure(shardLabel(address), errand.name, error));
        }
      }),
    );
    if (failures[0]) throw sinks.abandoned.aborted ? sinks.abandoned.reason : failures[0];
  }
}

function errandsOf(context: ShardContext, { head, batch }: BatchRecord): Errand[] {
  const { outputs, chunks, deadLetters } = batch;
  const info = batchInfoOf(context, head, batch.fromSequenceNumber);
  const path = deadLetterPath(context.address, head.batchId);
  return [
    ...outputs.map((output): Errand => {
      const name = context.sinkNames.now(output.sink, head.planVersion);
      const write = new OutputWrite(context, output, { sink: output.sink, ...info }, name);
      return { name: output.sink, run: (isReplay, signal) => write.run(isReplay, signal) };
    }),
    ...chunks.map((forOneShard) => chunkErrand(context, forOneShard)),
    ...(deadLetters
      ? [{ name: "dead letters", run: () => context.writeDeadLetters(path, deadLetters) }]
      : []),
  ];
}

/** A receiver stops at a chunk that is ahead of its turn, so each run waits for the one before. */
function chunkErrand(context: ShardContext, { to, bodies }: Batch["chunks"][number]): Errand {
  const unsent = runsOf(bodies.map((body) => ({ body })));
  return {
    name: `${to.stage}/${to.partition}`,
    async run(_isReplay, signal) {
      const hub = hubOf(context, stageNamed(context.plan, to.stage));
      for (const run of [...unsent]) {
        await unlessAborted(signal, () => hub.send({ partition: to.partition }, run, signal));
        unsent.shift();
      }
    },
  };
}
