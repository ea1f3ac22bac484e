import type { Clock } from "../../ports/services.js";
import { weigh } from "../../values/weigh.js";

/** What a row, a firing or an open cell takes in memory, besides any value. */
export const ENTRY_BYTES = 200;
/** A prime, so that it does not keep step with a pattern in the rows. The first so many are all weighed. */
const WEIGH_ONE_IN = 31;
const SMALL_ROW_BYTES = 4096;
const MAX_RECORDS_UNTIMED = 16;
/** A step gives the thread up this often, so that other shards and the process's timers run. */
const REST_EVERY_MS = 50;
/** Firing cannot give the thread up, so it ends the batch instead. */
const FIRE_FOR_MS = 2000;

/** How much one step may do in one batch. */
export interface Allowance {
  readonly bytes: number;
  readonly firings: number;
  readonly ms: number;
}

export const UNLIMITED: Allowance = { bytes: Infinity, firings: Infinity, ms: Infinity };

/** Thrown by a step that has used up its allowance with records in hand. A smaller batch follows. */
export class Overrun extends Error {
  constructor(
    readonly of: "bytes" | "time" | "firings",
    /** The step could not finish this slot. */
    readonly slot: number,
    /** Whether it had taken none of that slot's records. */
    readonly isBeforeSlot = false,
  ) {
    super(`a step has used up its ${of}`);
    // An unread stack would keep all that the step has made in memory.
    this.stack = this.message;
  }
}

/** Estimates the size of a run of rows. While they are small and alike, few are weighed. */
export class RowScale {
  #bytes = 0;
  #least = Infinity;
  #most = 0;
  #weighings = 0;
  #toSkip = 0;

  weigh(value: unknown): number {
    if (this.#toSkip-- > 0) return this.#bytes;
    this.#bytes = ENTRY_BYTES + weigh(value);
    this.#least = Math.min(this.#least, this.#bytes);
    this.#most = Math.max(this.#most, this.#bytes);
    const areAlike = this.#most <= Math.min(SMALL_ROW_BYTES, 4 * this.#least);
    this.#toSkip = areAlike && ++this.#weighings >= WEIGH_ONE_IN ? WEIGH_ONE_IN - 1 : 0;
    return this.#bytes;
  }
}

/** Measures what one step does in one batch, against its allowance. */
export class Gauge {
  /** Of the rows that the step has made, and the cells that it holds. */
  bytes = 0;
  records = 0;
  firings = 0;
  /** Set by a step that fails on one record. */
  failedSlot: number | undefined;
  readonly #startedAtMs: number;
  readonly #scale = new RowScale();
  #firedBytes = 0;
  #stride = 1;
  #untilLook = 1;
  #lookedAtMs: number;
  #restedAtMs: number;

  constructor(
    readonly allowance: Allowance,
    private readonly clock: Clock,
  ) {
    this.#startedAtMs = this.#lookedAtMs = this.#restedAtMs = clock.now();
  }

  get elapsedMs(): number {
    return this.clock.now() - this.#startedAtMs;
  }

  /** Counts a row that the step has made. */
  add(value: unknown, isFired = false): void {
    const bytes = this.#scale.weigh(value);
    this.bytes += bytes;
    if (isFired) this.#firedBytes += bytes;
  }

  /** Call before each record, and await `rest` if it gives true. It may throw an Overrun. */
  take(slot: number): boolean {
    if (this.bytes > this.allowance.bytes) throw new Overrun("bytes", slot);
    this.records++;
    if (!this.#looksAtClock()) return false;
    if (this.#lookedAtMs - this.#startedAtMs > this.allowance.ms) throw new Overrun("time", slot);
    return this.#lookedAtMs - this.#restedAtMs >= REST_EVERY_MS;
  }

  async rest(): Promise<void> {
    await this.clock.sleep(0);
    this.#restedAtMs = this.clock.now();
  }

  /** Counts a firing, unless it must wait. Firing gets half the bytes, so its rows can still grow. */
  takeFiring(): boolean {
    const { allowance } = this;
    if (this.firings >= allowance.firings) return false;
    if (this.firings > 0 && allowance !== UNLIMITED) {
      if (2 * this.#firedBytes > allowance.bytes) return false;
      if (this.#looksAtClock() && this.#lookedAtMs - this.#restedAtMs > FIRE_FOR_MS) return false;
    }
    this.firings++;
    this.#firedBytes += ENTRY_BYTES;
    return true;
  }

  /** The clock costs more than a simple callback, so it is read less often while records are quick. */
  #looksAtClock(): boolean {
    if (--this.#untilLook > 0) return false;
    const nowMs = this.clock.now();
    this.#stride =
      nowMs > this.#lookedAtMs + 1 ? 1 : Math.min(2 * this.#stride, MAX_RECORDS_UNTIMED);
    this.#untilLook = this.#stride;
    this.#lookedAtMs = nowMs;
    return true;
  }
}
