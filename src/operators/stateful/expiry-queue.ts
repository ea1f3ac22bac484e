import type { StateRange } from "../../log/step-data.js";
import { AFTER_NUMBERS, numberAt, numberEnd, sortableNumber } from "../runtime/sortable.js";
import type { StepState } from "../runtime/step-state.js";

export interface Expired {
  readonly timeMs: number;
  readonly id: string;
  readonly value: number;
}

/** A bucket of entries that each expire a fixed while after their time: in order of time, then id. */
export class ExpiryQueue {
  /** Kept because it is asked for between any two records. Undefined until it is looked up. */
  #nextMs: number | undefined;

  /** An entry expires once the watermark is more than `lifeMs` past its time. */
  constructor(
    private readonly state: StepState,
    private readonly bucket: string,
    private readonly lifeMs: number,
  ) {}

  /** The least watermark at which an entry expires. */
  get nextMs(): number {
    return (this.#nextMs ??= this.#expiryOf(this.firstTimeMs));
  }

  get firstTimeMs(): number {
    const key = this.state.firstKey({ bucket: this.bucket });
    return key === undefined ? Infinity : numberAt(key);
  }

  hasExpired(watermarkMs: number): boolean {
    return this.nextMs <= watermarkMs && this.nextMs !== Infinity;
  }

  add(timeMs: number, id: string, value = 1): void {
    this.state.cell(this.bucket, expiryKey(timeMs, id)).set(value);
    if (this.#nextMs !== undefined) this.#nextMs = Math.min(this.#nextMs, this.#expiryOf(timeMs));
  }

  delete(timeMs: number, id: string): void {
    this.state.cell(this.bucket, expiryKey(timeMs, id)).set(undefined);
    if (this.#nextMs === this.#expiryOf(timeMs)) this.#nextMs = undefined;
  }

  takeFirst(): Expired {
    const key = this.state.firstKey({ bucket: this.bucket }) as string;
    const cell = this.state.cell<number>(this.bucket, key);
    const expired = entryOf(key, cell.value as number);
    cell.set(undefined);
    this.#nextMs = undefined;
    return expired;
  }

  /**
   * What a batch reads of the queue if it deletes at most `deletions` entries early, and what
   * `rangeOf` says that each expired entry needs besides.
   */
  *needs(
    watermarkMs: number,
    rangeOf: (entry: Expired) => StateRange,
    deletions = 0,
  ): Generator<StateRange> {
    const { bucket, state } = this;
    const before =
      watermarkMs === Infinity
        ? AFTER_NUMBERS
        : sortableNumber(Math.floor(watermarkMs - this.lifeMs));
    yield { bucket, before };
    yield { bucket, from: before, limit: deletions + 1 };
    for (const key of state.keysIn({ bucket, before })) {
      yield rangeOf(entryOf(key, state.peek(bucket, key) as number));
    }
  }

  #expiryOf(timeMs: number): number {
    return timeMs + this.lifeMs + 1;
  }
}

export function expiryKey(timeMs: number, id: string): string {
  return sortableNumber(timeMs) + id;
}

export function entryOf(key: string, value: number): Expired {
  return { timeMs: numberAt(key), id: key.slice(numberEnd(key)), value };
}
