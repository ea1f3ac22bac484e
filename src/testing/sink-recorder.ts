import { invariant } from "../errors.js";
import type { SinkNode } from "../pipeline/nodes.js";
import { kindOf, type SinkRow, type SinkWriter, type WritingBatch } from "../ports/sink.js";
import { keyIdOf } from "../values/key.js";
import { toPlainJson } from "../values/plain-json.js";
import { copyValue, encodeValue } from "../values/storable.js";
import type { Life } from "./crash-points.js";

interface Recorded {
  readonly uid: string;
  /** Rows with the same id are versions of one result. */
  readonly id: string | undefined;
  readonly value: unknown;
  readonly isDelete: boolean | undefined;
}

interface Logged {
  readonly prepared: unknown;
  readonly rows: readonly Recorded[];
}

interface Delivered {
  readonly shard: string;
  readonly emit: SinkNode["shape"]["emit"];
  readonly text: string;
  readonly rows: readonly Recorded[];
}

/** Keeps what each sink was sent, as an idempotent destination would: a resend adds nothing. */
export class SinkRecorder {
  /** By sink, then by batch, in order of first delivery. */
  readonly #delivered = new Map<string, Map<string, Delivered>>();

  /** The rows travel through the log beside the sink's own output, so recovery resends them too. */
  wrap(
    node: SinkNode,
    writer: SinkWriter<unknown, unknown> | undefined,
    life: Life,
  ): SinkWriter<unknown, Logged> {
    return {
      async prepare(rows, batch) {
        const refused = new Set<string>();
        const refuse = (row: SinkRow<unknown>, reason: string): void => {
          refused.add(row.uid);
          batch.refuse(row, reason);
        };
        const prepared = await writer?.prepare(rows, { ...batch, refuse });
        return { prepared, rows: rows.filter(({ uid }) => !refused.has(uid)).map(recordedOf) };
      },
      write: async (logged, batch) => {
        life.reach();
        const text = encodeValue(logged, "a sink's output");
        const { prepared, rows } = logged;
        const refused = (prepared !== undefined && (await writer?.write(prepared, batch))) || [];
        const stored = rows.filter((row) => !refused.some(({ uid }) => uid === row.uid));
        this.#record(node, batch, text, stored);
        life.reach("after-sink-write");
        return refused;
      },
      close: async () => writer?.close?.(),
    };
  }

  rowsOf(sink: string): unknown[] {
    const rows = new Map<unknown, { shard: string; value: unknown }>();
    for (const { shard, emit, rows: batchRows } of this.#delivered.get(sink)?.values() ?? []) {
      if (emit === "complete")
        for (const [id, row] of rows) if (row.shard === shard) rows.delete(id);
      for (const row of batchRows) {
        const isReplaced = (emit === "update" || emit === "changes") && row.id !== undefined;
        const id = isReplaced ? `${shard} ${row.id}` : row;
        if (row.isDelete) rows.delete(id);
        else rows.set(id, { shard, value: row.value });
      }
    }
    return [...rows.values()].map(({ value }) => value);
  }

  #record(node: SinkNode, batch: WritingBatch, text: string, rows: readonly Recorded[]): void {
    const shard = `${batch.stage}/${batch.partition}`;
    const name = `${batch.generation}/${shard}/${batch.batchId}`;
    const batches = this.#delivered.get(node.name) ?? new Map<string, Delivered>();
    this.#delivered.set(node.name, batches);
    invariant((batches.get(name)?.text ?? text) === text, "every resend is identical");
    // A table keeps a row that has left a complete result.
    const onlyUpserts =
      node.shape.emit === "complete" && ["table", "sql"].includes(kindOf(node.sink));
    const emit = onlyUpserts ? "update" : node.shape.emit;
    if (!batches.has(name)) batches.set(name, { shard, emit, text, rows });
  }
}

function recordedOf({ uid, value, identity, isDelete }: SinkRow<unknown>): Recorded {
  const id =
    identity &&
    [identity.windowStartMs, identity.windowEndMs, identity.branch, keyIdOf(identity.key)].join(
      " ",
    );
  try {
    return { uid, id, isDelete, value: copyValue(value, "a row") };
  } catch {
    // Sinks take class instances, which the log does not.
    return { uid, id, isDelete, value: JSON.parse(toPlainJson(value)) };
  }
}
