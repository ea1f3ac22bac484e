import { numberAt, numberEnd } from "../runtime/sortable.js";
import type { StepState } from "../runtime/step-state.js";
import { queueKey } from "./cells.js";

export interface QueueEntry {
  readonly timeMs: number;
  readonly keyId: string;
}

const NO_ENTRY: QueueEntry = { timeMs: Infinity, keyId: "" };

/** An index of keys, in order of a time and then of their ids. Infinity stands for no entry. */
export class KeyQueue {
  /** Kept because it is asked for between any two records. Undefined until it is looked up. */
  #first: QueueEntry | undefined;

  constructor(
    private readonly state: StepState,
    readonly bucket: string,
  ) {}

  get first(): QueueEntry {
    if (this.#first !== undefined) return this.#first;
    const key = this.state.firstKey({ bucket: this.bucket });
    return (this.#first = key === undefined ? NO_ENTRY : entryOf(key));
  }

  move(keyId: string, fromMs: number, toMs: number): void {
    if (fromMs !== Infinity) this.state.cell(this.bucket, queueKey(fromMs, keyId)).set(undefined);
    if (toMs !== Infinity) this.state.cell(this.bucket, queueKey(toMs, keyId)).set(1);
    const first = this.#first;
    if (first && (toMs <= first.timeMs || keyId === first.keyId)) this.#first = undefined;
  }
}

export function entryOf(key: string): QueueEntry {
  return { timeMs: numberAt(key), keyId: key.slice(numberEnd(key)) };
}
