import { createHash } from "node:crypto";
import { isPermanent, messageOf } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import type { Batch, BatchRecord, Head } from "../../log/records.js";
import { nodesOfKind } from "../../pipeline/nodes.js";
import { type BatchInfo, kindOf, type RefusedRow } from "../../ports/sink.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { unpack } from "../../values/pack.js";
import { withTimeLimit } from "../../async/time-limit.js";
import { hubOf, type ShardContext, stageNamed } from "../context.js";
import { DeadLetterList, deadLetterPath } from "../dead-letters/letters.js";
import { currentNameOf, nameIsGone, planChanged } from "../deploy/outline.js";
import { sinkFailure } from "./sink-writers.js";

const REFUSED_ROWS_AT_ONCE = 8;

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

interface Errand {
  readonly name: string;
  run(isReplay: boolean): Promise<void>;
}

/** Takes one committed batch to its sinks, the shuffle and the dead-letter store. */
export class Delivery {
  readonly record: BatchRecord;
  readonly #context: ShardContext;
  readonly #pending: Set<Errand>;
  #isReplay: boolean;

  /** `isOwn` says that this writer committed the batch, and so has not tried to deliver it before. */
  constructor(context: ShardContext, record: BatchRecord, isOwn: boolean) {
    this.record = record;
    this.#context = context;
    this.#isReplay = !isOwn;
    const { outputs, chunks, deadLetters } = record.batch;
    const path = deadLetterPath(context.address, record.head.batchId);
    this.#pending = new Set<Errand>([
      ...outputs.map((output) => ({
        name: output.sink,
        run: (isReplay: boolean) => this.#write(output, isReplay),
      })),
      ...chunks.map(({ to, bodies }) => ({
        name: `${to.stage}/${to.partition}`,
        run: () => {
          const hub = hubOf(context, stageNamed(context.plan, to.stage));
          return hub.send(
            { partition: to.partition },
            bodies.map((body) => ({ body })),
          );
        },
      })),
      ...(deadLetters
        ? [{ name: "dead letters", run: () => context.writeDeadLetters(path, deadLetters) }]
        : []),
    ]);
  }

  /** After a failure it can be called again, and then repeats only what has not succeeded. */
  async attempt(): Promise<void> {
    const { services, plan, address } = this.#context;
    const isReplay = this.#isReplay;
    this.#isReplay = true;
    const failures: Error[] = [];
    await Promise.all(
      [...this.#pending].map(async (errand) => {
        try {
          const limitMs = plan.settings.sinkTimeoutMs;
          await withTimeLimit(services.clock, limitMs, "the write", () => errand.run(isReplay));
          this.#pending.delete(errand);
        } catch (error) {
          failures.push(sinkFailure(shardLabel(address), errand.name, error));
        }
      }),
    );
    if (failures[0]) throw failures[0];
  }

  async #write(
    { sink, kind, payload }: Batch["outputs"][number],
    isReplay: boolean,
  ): Promise<void> {
    const { plan, sinks } = this.#context;
    const name = currentNameOf(plan, sink);
    if (name === undefined) return;
    const node = nodesOfKind(plan.nodes, "sink").find((candidate) => candidate.name === name);
    if (node === undefined) throw nameIsGone(plan, "may be undelivered rows for sink", sink);
    if (kindOf(node.sink) !== kind) {
      throw planChanged(
        plan,
        `sink "${name}" is now of another kind, and cannot write the rows logged for it. Give it a ` +
          `new name, and add discard: ["${sink}"] to the pipeline's options.`,
      );
    }
    if (isReplay && node.sink.delivery === "at-most-once") return;

    const { head, batch } = this.record;
    const info = { sink, isReplay, ...batchInfoOf(this.#context, head, batch.fromSequenceNumber) };
    let refused: readonly RefusedRow[];
    try {
      refused = (await sinks.of(node).write(unpack(payload), info)) ?? [];
    } catch (error) {
      if (!isPermanent(error)) throw error;
      // Only the sink knows the rows apart, so all that it prepared is one dead letter.
      refused = [
        { uid: `batch ${head.batchId}`, reason: messageOf(error), value: unpack(payload) },
      ];
    }
    await mapConcurrently(refused, REFUSED_ROWS_AT_ONCE, (row) => this.#bury(sink, row));
    if (refused[0] === undefined) return;
    this.#context.services.logger.error("A sink refused rows, which are now dead letters", {
      shard: shardLabel(info),
      sink,
      rows: refused.length,
      code: refused[0].code ?? "ROW_REFUSED",
    });
  }

  /** A resend may find other rows refused, so each row has a name of its own. */
  async #bury(sink: string, { uid, reason, code, value }: RefusedRow): Promise<void> {
    const { address } = this.#context;
    const { batchId, batchTimeMs } = this.record.head;
    const event = { sequenceNumber: -1, enqueuedAtMs: batchTimeMs };
    const origin = { source: address.stage, partition: address.partition, event };
    const letters = new DeadLetterList();
    letters.add(sink, { origin, uid, value }, code ?? "ROW_REFUSED", reason);
    const row = createHash("sha256").update(`${sink}\n${uid}`).digest("hex").slice(0, 32);
    const path = deadLetterPath(address, batchId, `-${row}`);
    await this.#context.writeDeadLetters(path, letters.toBytes() as Uint8Array);
  }
}
