import type { Count } from "../coverage.js";
import type { Change } from "../workload.js";
import { ChangedRows, dataOf, type RowChange } from "./changes/changed-rows.js";
import type { ShardLedger } from "./shard-ledger.js";
import { type StampedEvent, stampOf } from "./stamp-checker.js";
import { type Batch, linesIn, unpacked } from "./stored-format.js";
import { violated } from "./violation.js";

export type Version = readonly [generation: number, batchId: number];
export type Row = Readonly<Record<string, unknown>>;

/** One table row, blob, event or chunk. */
export interface Output {
  readonly place: string;
  readonly content: string;
  /** Only where later batches write to the same place. */
  readonly version?: Version | undefined;
  /** Only for a row of a table that takes changes. */
  readonly change?: RowChange;
}

interface LoggedFiles {
  readonly replaces: boolean;
  readonly files: [path: string, bytes: Buffer][];
}

interface LoggedChanges {
  readonly changes: Change[];
}

/** In format 2, each row is a change. */
interface LoggedRows {
  readonly format: number;
  readonly layouts: string[][];
  readonly transactions: [partitionKey: string, keyed: boolean, rows: unknown[][]][];
}

interface LoggedEvents {
  readonly sends: [partition: string, events: (StampedEvent & { body: Buffer })[]][];
}

const textOf = (bytes: Uint8Array): string =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1");

export function blobOutput(path: string, bytes: Uint8Array, version?: Version): Output {
  return { place: `blob ${path}`, content: textOf(bytes), version };
}

export function rowOutput(keys: string, row: Row, version?: Version): Output {
  return { place: `row ${keys}`, content: JSON.stringify(row), version };
}

/** A whole batch for the user's own sink. `shard` is `<stage>/<partition>`. */
export function ownOutput(shard: string, changes: readonly Change[], version: Version): Output {
  return { place: `changes of ${shard}`, content: JSON.stringify(changes), version };
}

export function eventOutput(partition: string, event: StampedEvent): Output {
  const { sender, place } = stampOf(event);
  return {
    place: `event ${sender} ${place} to partition ${partition}`,
    content: textOf(event.body),
  };
}

export function chunkOutput(stage: string, partition: string, body: Uint8Array): Output {
  return { place: `chunk to ${stage}/${partition}\n${textOf(body)}`, content: "" };
}

/** What a logged batch says must leave, and the rows in it by sink. */
export function outputsOf(shard: ShardLedger, batchId: number, batch: Batch) {
  const version: Version = [shard.generation, batchId];
  const outputs: Output[] = [];
  const rows: Record<string, Row[]> = {};
  const events: StampedEvent[] = [];
  for (const { sink, payload } of batch.outputs) {
    const logged = unpacked(payload) as LoggedFiles | LoggedRows | LoggedEvents | LoggedChanges;
    const ofSink: Row[] = (rows[sink] = []);
    if ("changes" in logged) {
      outputs.push(ownOutput(`${shard.stage}/${shard.partition}`, logged.changes, version));
      continue;
    }
    if ("files" in logged) {
      for (const [path, bytes] of logged.files) {
        outputs.push(blobOutput(path, bytes, logged.replaces ? version : undefined));
        ofSink.push(...linesIn<Row>(bytes));
      }
      continue;
    }
    if ("sends" in logged) {
      for (const [partition, sent] of logged.sends) {
        outputs.push(...sent.map((event) => eventOutput(partition, event)));
        ofSink.push(...sent.flatMap(({ body }) => linesIn<Row>(body)));
        events.push(...sent);
      }
      continue;
    }
    for (const [partitionKey, keyed, members] of logged.transactions) {
      for (const [rowKey, , layout, ...cells] of members) {
        const columns = logged.layouts[layout as number] as string[];
        const row = Object.fromEntries(columns.map((name, index) => [name, cells[index]]));
        const data = dataOf(row);
        const output = rowOutput(`${partitionKey} ${rowKey}`, data, keyed ? version : undefined);
        const change = {
          owner: `sim/${shard.stage}/${shard.partition}`,
          result: String(row.onceflow_result),
          isDelete: row.onceflow_deleted === true,
        };
        outputs.push(logged.format === 2 ? { ...output, change } : output);
        if (!change.isDelete) ofSink.push(data);
      }
    }
  }
  for (const { to, bodies } of batch.chunks) {
    for (const body of bodies) outputs.push(chunkOutput(to.stage, to.partition, body));
  }
  if (batch.deadLetters) {
    const path = `sim/dead-letters/${shard.label}/${String(batchId).padStart(12, "0")}.jsonl`;
    outputs.push(blobOutput(path, batch.deadLetters));
  }
  return { outputs, rows, events };
}

const compare = (a: Version, b: Version): number => a[0] - b[0] || a[1] - b[1];
export const keyOf = ({ place, version }: Output): string =>
  version ? `${place}@${version}` : place;
export const nameOf = (output: Output): string => keyOf(output).split("\n")[0] as string;
const UNVERSIONED: Version = [0, 0];

/** Watches all that leaves the engine: rows, files, events, chunks and dead letters. */
export class SinkChecker {
  readonly changedRows: ChangedRows;
  readonly #committed = new Map<string, string>();
  readonly #stored = new Map<string, Version>();

  constructor(private readonly count: Count) {
    this.changedRows = new ChangedRows(count);
  }

  committed(outputs: readonly Output[]): void {
    for (const output of outputs) {
      if (output.change) this.changedRows.committed(output);
      else this.#committed.set(keyOf(output), output.content);
    }
  }

  sent(output: Output): void {
    const content = this.#committed.get(keyOf(output));
    if (content === output.content) return;
    const problem = content === undefined ? "is in no committed batch" : "differs from the log's";
    violated("3 Only committed outputs leave", `${nameOf(output)} ${problem}`);
  }

  stored(output: Output): void {
    const { place, version = UNVERSIONED } = output;
    const before = this.#stored.get(place);
    if (before && compare(version, before) < 0) {
      violated("5 Sinks never go back", `${nameOf(output)} replaced version ${before}`);
    }
    if (before && place.startsWith("chunk")) this.count("chunk sent twice");
    this.#stored.set(place, version);
  }

  refused({ place, version }: Output): void {
    if (version === undefined) return;
    const isStale = compare(version, this.#stored.get(place) ?? UNVERSIONED) < 0;
    this.count(isStale ? "stale keyed write refused" : "keyed write lost a race");
  }

  /** Names one of these outputs that has not arrived, if there is one. */
  undelivered(outputs: readonly Output[]): string | undefined {
    const missing = outputs.find((output) => {
      const { place, version = UNVERSIONED, change } = output;
      if (change) return !this.changedRows.hasArrived(output);
      const stored = this.#stored.get(place);
      return stored === undefined || compare(stored, version) < 0;
    });
    return missing && nameOf(missing);
  }
}
