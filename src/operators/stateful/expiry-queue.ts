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
  #firstTimeMs: number | undefined;

  /** An entry expires once the watermark is more than `lifeMs` past its time. It may be negative. */
  constructor(
    private readonly state: StepState,
    private readonly bucket: string,
    private readonly lifeMs: number,
  ) {}

  /** The least watermark at which an entry expires. */
  get nextMs(): number {
    return this.firstTimeMs + this.lifeMs + 1;
  }

  get firstTimeMs(): number {
    if (this.#firstTimeMs !== undefined) return this.#firstTimeMs;
    const key = this.state.firstKey({ bucket: this.bucket });
    return (this.#firstTimeMs = key === undefined ? Infinity : numberAt(key));
  }

  hasExpired(watermarkMs: number): boolean {
    return this.nextMs <= watermarkMs && this.nextMs !== Infinity;
  }

  add(timeMs: number, id: string, value = 1): void {
    this.state.cell(this.bucket, expiryKey(timeMs, id)).set(value);
    if (this.#firstTimeMs !== undefined) this.#firstTimeMs = Math.min(this.#firstTimeMs, timeMs);
  }

  delete(timeMs: number, id: string): void {
    this.state.cell(this.bucket, expiryKey(timeMs, id)).set(undefined);
    if (this.#firstTimeMs === timeMs) this.#firstTimeMs = undefined;
  }

  takeFirst(): Expired {
    const key = this.state.firstKey({ bucket: this.bucket }) as string;
    const cell = this.state.cell<number>(this.bucket, key);
    const expired = entryOf(key, cell.value as number);
    cell.set(undefined);
    this.#firstTimeMs = undefined;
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
}

export function expiryKey(timeMs: number, id: string): string {
  return sortableNumber(timeMs) + id;
}

export function entryOf(key: string, value: number): Expired {
  return { timeMs: numberAt(key), id: key.slice(numberEnd(key)), value };
}
