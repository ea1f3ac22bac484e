import { deepStrictEqual, fail } from "node:assert";
import { inspect } from "node:util";
import type { BatchInfo, Sink, SinkRow, SinkWriter, StreamShape } from "../ports/sink.js";
import { writingBatch } from "../ports/sink.js";
import { pack, unpack } from "../values/pack.js";

export interface SinkContractOptions<T> {
  /** Called at the start of each check. It must give a sink whose destination is empty. */
  sink(): Sink<T> | Promise<Sink<T>>;
  /** Makes a row from two small whole numbers. It must show both, and `id` must decide its key. */
  row(id: number, version: number): T;
  /** All that the destination holds, in any order, each row as `row` made it. */
  readBack(): readonly unknown[] | Promise<readonly unknown[]>;
  /** The kind of stream to try the sink with. Default "append". */
  readonly emit?: StreamShape["emit"];
  /** What the sink finds in `context.setting`. */
  readonly settings?: Readonly<Record<string, string>>;
}

export interface TrialBatch<T> {
  readonly info: BatchInfo;
  readonly rows: readonly SinkRow<T>[];
  /**
   * Made apart from the rows, so a sink that changes those cannot change what is expected. A
   * deleted result has no value.
   */
  readonly expected: readonly { readonly result: number; readonly value?: T }[];
}

/** Gives a result the row with this id, or deletes it. */
export type TrialChange = readonly [result: number, id: number | "delete"];

export interface Committed<T> extends TrialBatch<T> {
  readonly logged: Uint8Array | undefined;
}

type Writer<T> = SinkWriter<T, unknown>;

export type Check = (trial: SinkTrial<unknown>) => Promise<void>;

/** It has 16 digits, so a destination that keeps it in 32 bits, or compares it as text, fails. */
export const LATER_GENERATION = 1_000_000_000_000_000;

const START_MS = Date.UTC(2026, 0, 31, 6);
const ROWS_PER_BATCH = 3;

/** Plays the engine for one check of the sink contract. */
export class SinkTrial<T> {
  readonly emit: StreamShape["emit"];
  readonly #sink: Sink<T>;
  readonly #options: SinkContractOptions<T>;
  readonly #shape: StreamShape;
  readonly #writers: Writer<T>[] = [];
  /** By shard, the id with which its next batch starts. */
  readonly #nextIds = new Map<string, number>();
  /** What was last sent for each result, by generation. */
  readonly #lastSent = new Map<string, readonly [id: number, version: number]>();
  #versions = 0;

  constructor(sink: Sink<T>, options: SinkContractOptions<T>, emit: StreamShape["emit"]) {
    this.emit = emit;
    this.#sink = sink;
    this.#options = options;
    this.#shape = { emit, keyed: emit !== "append", rowsCanVanish: false };
  }

  /** Opens the sink as another process would. */
  process(): Writer<T> {
    const problem = this.#sink.check?.(this.#shape);
    if (problem !== undefined) fail(`The sink refuses an "${this.emit}" stream: ${problem}`);
    if (this.emit === "changes" && !this.#sink.takesDeletes) {
      fail('A sink needs `takesDeletes: true` to be given a "changes" stream.');
    }
    const setting = (name: string): string | undefined => this.#options.settings?.[name];
    const writer = this.#sink.open({ setting }, this.#shape);
    this.#writers.push(writer);
    return writer;
  }

  /** A shard's batches bring new ids if it appends. Otherwise they change some of its rows. */
  batch(overrides: Partial<BatchInfo> = {}): TrialBatch<T> {
    const info = this.#infoOf(overrides);
    const shard = shardOf(info);
    const firstId = this.#nextIds.get(shard) ?? this.#nextIds.size * 100 + 1;
    const step = { append: ROWS_PER_BATCH, update: 1, changes: 1, complete: 0 }[this.emit];
    this.#nextIds.set(shard, firstId + step);
    const ids = Array.from({ length: ROWS_PER_BATCH }, (_, index) => firstId + index);
    return this.changes(
      ids.map((id) => [id, id]),
      overrides,
    );
  }

  /** A batch of these changes. List its deletes first, and three rows at most. */
  changes(changes: readonly TrialChange[], overrides: Partial<BatchInfo> = {}): TrialBatch<T> {
    const info = this.#infoOf(overrides);
    const version = ++this.#versions;
    const rows = changes.map(([result, id], index): SinkRow<T> => {
      const name = `${info.generation}/${result}`;
      const last = this.emit === "changes" ? this.#lastSent.get(name) : undefined;
      const previous = last && { value: this.#options.row(...last), timeMs: START_MS };
      const row = {
        // As in the engine, uids come round again in another pipeline or generation.
        uid: `${info.stage}/${info.partition}/${info.fromSequenceNumber + index}`,
        timeMs: START_MS,
        identity: this.#shape.keyed ? { key: result, branch: "" } : undefined,
      };
      if (id !== "delete") {
        this.#lastSent.set(name, [id, version]);
        return { value: this.#options.row(id, version), ...row, ...(previous && { previous }) };
      }
      this.#lastSent.delete(name);
      return { value: previous?.value as T, ...row, isDelete: true };
    });
    const expected = changes.map(([result, id]) =>
      id === "delete" ? { result } : { result, value: this.#options.row(id, version) },
    );
    return { info, rows, expected };
  }

  #infoOf(overrides: Partial<BatchInfo>): BatchInfo {
    const batchId = overrides.batchId ?? 1;
    return {
      ...{ pipeline: "contract", sink: this.#sink.name, stage: "events", partition: "0" },
      ...{ generation: START_MS, batchId, batchTimeMs: START_MS + batchId * 1000 },
      fromSequenceNumber: (batchId - 1) * ROWS_PER_BATCH,
      throughSequenceNumber: batchId * ROWS_PER_BATCH - 1,
      ...overrides,
    };
  }

  async commit(writer: Writer<T>, batch = this.batch()): Promise<Committed<T>> {
    const reasons: string[] = [];
    const refuse = (_row: unknown, reason: string): void => void reasons.push(reason);
    const prepared = await writer.prepare(batch.rows, { ...batch.info, refuse });
    if (reasons.length > 0) fail(`prepare refused a row: ${reasons[0]}`);
    const logged = prepared === undefined ? undefined : pack(prepared, "the result of prepare");
    return { ...batch, logged };
  }

  async write(writer: Writer<T>, { logged, info }: Committed<T>, isReplay = false): Promise<void> {
    if (logged === undefined) return;
    const batch = writingBatch(info, isReplay, new AbortController().signal);
    const refused = await writer.write(unpack(Buffer.from(logged)), batch);
    if (refused?.[0]) fail(`write refused a row: ${refused[0].reason}`);
  }

  async send(writer: Writer<T>, overrides?: Partial<BatchInfo>): Promise<Committed<T>> {
    return this.deliver(writer, this.batch(overrides));
  }

  async deliver(writer: Writer<T>, batch: TrialBatch<T>): Promise<Committed<T>> {
    const committed = await this.commit(writer, batch);
    await this.write(writer, committed);
    return committed;
  }

  async held(): Promise<string[]> {
    return textsOf(await this.#options.readBack());
  }

  /** What a destination holds once it has taken each of these batches once, in this order. */
  resultOf(batches: readonly TrialBatch<T>[]): string[] {
    const rows = new Map(batches.flatMap(({ expected }) => expected.map((r) => [r.result, r])));
    return textsOf([...rows.values()].filter((row) => "value" in row).map(({ value }) => value));
  }

  async expectHeld(expected: readonly string[], problem: string): Promise<void> {
    expectSame(await this.held(), expected, problem);
  }

  async close(): Promise<void> {
    await Promise.all(this.#writers.map(async (writer) => writer.close?.()));
  }
}

export function expectSame(
  found: readonly string[],
  expected: readonly string[],
  problem: string,
): void {
  const list = (rows: readonly string[]): string => rows.join("\n  ") || "no rows";
  const message = `${problem}\nExpected:\n  ${list(expected)}\nFound:\n  ${list(found)}`;
  deepStrictEqual(found, expected, message);
}

/** The copy drops prototypes, which drivers choose as they please. */
export function textsOf(rows: readonly unknown[]): string[] {
  const limits = { depth: null, maxArrayLength: null, maxStringLength: null };
  const options = { ...limits, sorted: true, breakLength: Infinity };
  return rows.map((row) => inspect(structuredClone(row), options)).sort();
}

function shardOf({ pipeline, stage, partition }: BatchInfo): string {
  return `${pipeline}/${stage}/${partition}`;
}
