import type { Output } from "./sink-checker.js";
import { eventsIn, type EventColumns, framesIn, type Head } from "./stored-format.js";
import type { StepChanges } from "./stored-format.js";

export interface Snapshot {
  readonly head: Head;
  readonly waiting: number[];
  readonly state: StepStates;
}

/** What a shard's one true history adds up to. */
export class ShardLedger {
  readonly label: string;
  readonly startedAtMs: number;
  readonly state: StepStates;
  head: Head;
  isRetired = false;
  /** The segments in order. Only the last may grow. */
  readonly segments: string[];
  /** Which of them the checkpoint names. */
  checkpointIndex = 0;
  readonly spills = new Set<string>();
  /** Sequence numbers that are logged, but in no batch yet. */
  waiting: number[] = [];
  hasTakenAny = false;
  /** For each record, how far it took the shard and what it owes the sinks. */
  readonly records: { readonly position: number; readonly outputs: readonly Output[] }[];

  constructor(
    readonly generation: number,
    readonly stage: string,
    readonly partition: string,
    readonly createdAtMs: number,
    segment: string,
    { head, state }: Snapshot,
  ) {
    this.label = `${generation}/${stage}/${partition}`;
    this.startedAtMs = head.batchTimeMs;
    this.head = head;
    this.state = state;
    this.segments = [segment];
    this.records = [{ position: head.position, outputs: [] }];
  }
}

/** Every cell and watermark of every step, as text. */
export class StepStates {
  readonly #cells = new Map<string, string>();

  apply({ step, watermarkMs, droppedBuckets, buckets }: StepChanges): void {
    this.#cells.set(`${step}|watermark`, String(watermarkMs));
    for (const bucket of droppedBuckets) this.drop(`${step}|${bucket}|`);
    for (const [bucket, cells] of buckets) {
      for (let index = 0; index < cells.length; index += 2) {
        const name = `${step}|${bucket}|${cells[index]}`;
        const value = cells[index + 1];
        if (value == null) this.#cells.delete(name);
        else this.#cells.set(name, value);
      }
    }
  }

  watermarkOf(step: string): number {
    return Number(this.#cells.get(`${step}|watermark`) ?? -Infinity);
  }

  cell(step: string, bucket: string, key: string): string | undefined {
    return this.#cells.get(`${step}|${bucket}|${key}`);
  }

  drop(prefix: string): void {
    for (const name of this.#cells.keys()) if (name.startsWith(prefix)) this.#cells.delete(name);
  }

  rename(from: string, to: string): void {
    for (const [name, value] of [...this.#cells]) {
      if (name.startsWith(`${from}|`)) this.#cells.set(to + name.slice(from.length), value);
    }
    this.drop(`${from}|`);
  }

  /** The name of a cell in which the two differ, if there is one. */
  differenceFrom(other: StepStates): string | undefined {
    const names = [...this.#cells.keys(), ...other.#cells.keys()];
    return names.find((name) => this.#cells.get(name) !== other.#cells.get(name));
  }
}

export function snapshotIn(bytes: Uint8Array, where: string): Snapshot {
  const [opening, ...parts] = framesIn(bytes, where);
  const { head, waiting } = opening as { head: Head; waiting: EventColumns };
  const state = new StepStates();
  for (const part of parts) state.apply(part as StepChanges);
  return { head, waiting: eventsIn(waiting).map(([sequence]) => sequence), state };
}
