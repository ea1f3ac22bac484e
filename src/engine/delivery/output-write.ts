import { createHash } from "node:crypto";
import { isPermanent, messageOf } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import type { Batch } from "../../log/records.js";
import { nodesOfKind, type SinkNode } from "../../pipeline/nodes.js";
import { type BatchInfo, kindOf, type RefusedRow, writingBatch } from "../../ports/sink.js";
import { unlessAborted } from "../../async/abort.js";
import { finishParts } from "../../async/parts.js";
import { unpack } from "../../values/pack.js";
import type { ShardContext } from "../context.js";
import { DeadLetterList, deadLetterPath } from "../dead-letters/letters.js";
import { nameIsGone, planChanged } from "../deploy/outline.js";

const REFUSED_ROWS_AT_ONCE = 8;

/** One logged output on its way to its sink, and the rows that the sink refuses to the dead letters. */
export class OutputWrite {
  #prepared: unknown;
  /** Set once the sink has taken the output. */
  #refused: { readonly all: readonly RefusedRow[]; readonly pending: Set<RefusedRow> } | undefined;

  constructor(
    private readonly context: ShardContext,
    private readonly output: Batch["outputs"][number],
    private readonly batch: BatchInfo,
    /** What this code calls the sink; undefined if it has been discarded. */
    private readonly name: string | undefined,
  ) {}

  async run(isReplay: boolean, signal: AbortSignal): Promise<void> {
    if (this.#refused === undefined) {
      // A sink may answer the signal by returning early, or by throwing anything at all.
      const all = await unlessAborted(signal, () => this.#write(isReplay, signal));
      this.#refused = { all, pending: new Set(all) };
    }
    const { all, pending } = this.#refused;
    if (all[0] === undefined) return;
    await finishParts(pending, REFUSED_ROWS_AT_ONCE, signal, (row) => this.#bury(row));
    this.context.services.logger.error("A sink refused rows, which are now dead letters", {
      shard: shardLabel(this.batch),
      sink: this.batch.sink,
      rows: all.length,
      code: all[0].code ?? "ROW_REFUSED",
    });
  }

  async #write(isReplay: boolean, signal: AbortSignal): Promise<readonly RefusedRow[]> {
    const node = this.#sinkNode();
    if (node === undefined || (isReplay && node.sink.delivery === "at-most-once")) return [];
    const { kind, payload } = this.output;
    // Our sinks know a retry by the object that they are given. A user's sink may change it.
    const prepared = kind === "own" ? unpack(payload) : (this.#prepared ??= unpack(payload));
    try {
      const batch = writingBatch(this.batch, isReplay, signal);
      return (await this.context.sinks.of(node).write(prepared, batch)) ?? [];
    } catch (error) {
      if (!isPermanent(error)) throw error;
      // Only the sink knows the rows apart, so all that it prepared is one dead letter.
      const uid = `batch ${this.batch.batchId}`;
      return [{ uid, reason: messageOf(error), value: unpack(payload) }];
    }
  }

  /** Undefined if the sink has been discarded. */
  #sinkNode(): SinkNode | undefined {
    const { plan } = this.context;
    const { name } = this;
    const { kind } = this.output;
    if (name === undefined) return undefined;
    const node = nodesOfKind(plan.nodes, "sink").find((candidate) => candidate.name === name);
    if (node === undefined) throw nameIsGone(plan, "may be undelivered rows for sink", name);
    if (kindOf(node.sink) === kind) return node;
    throw planChanged(
      plan,
      `sink "${name}" is now of another kind, and cannot write the rows logged for it. Give it a ` +
        `new name, and add discard: ["${name}"] to the pipeline's options.`,
    );
  }

  /** A resend may find other rows refused, so each row has a name of its own. */
  async #bury({ uid, reason, code, value }: RefusedRow): Promise<void> {
    const { address } = this.context;
    const { sink, batchId, batchTimeMs } = this.batch;
    const event = { sequenceNumber: -1, enqueuedAtMs: batchTimeMs };
    const origin = { source: address.stage, partition: address.partition, event };
    const letters = new DeadLetterList();
    letters.add(sink, { origin, uid, value }, code ?? "ROW_REFUSED", reason);
    const row = createHash("sha256").update(`${sink}\n${uid}`).digest("hex").slice(0, 32);
    const path = deadLetterPath(address, batchId, `-${row}`);
    await this.context.writeDeadLetters(path, letters.toBytes() as Uint8Array);
  }
}
