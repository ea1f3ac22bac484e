import { PartitionFiles, type StoredEvent } from "./partition-files.js";
import { type RawMessage, type Stamp, stampMessage } from "./raw-message.js";
import type { Retention } from "./retention.js";

const MAX_SEGMENT_BYTES = 8 * 1024 * 1024;
/** A full partition drops something with every send. Drops closer than this are one spell. */
const SPELL_GAP_MS = 10 * 60_000;

/** One partition's retained events. All are in memory; the files only serve a restart. */
export class PartitionStore {
  /** Called after every append. */
  readonly watchers = new Set<() => void>();
  readonly #retention: Retention;
  readonly #onOverflow: () => void;
  readonly #files: PartitionFiles | undefined;
  /** Consecutive events. The slots before `#head` are expired and empty. */
  #slots: (StoredEvent | undefined)[];
  #head = 0;
  #last: Stamp = { sequenceNumber: -1, offset: -1, enqueuedAtMs: 0 };
  #nextOffset = 0;
  #overflowedAtMs = -Infinity;

  /** `onOverflow` is called at the start of each spell in which the size limit drops events. */
  constructor(retention: Retention, directory: string | undefined, onOverflow: () => void) {
    this.#retention = retention;
    this.#onOverflow = onOverflow;
    const segmentBytes = Math.min(MAX_SEGMENT_BYTES, retention.maxBytesPerPartition / 4);
    this.#files = directory === undefined ? undefined : new PartitionFiles(directory, segmentBytes);
    const { events, expiredThrough } = this.#files?.load() ?? { events: [], expiredThrough: -1 };
    this.#slots = events;
    const last = events.at(-1);
    if (last) this.#advanceTo(last);
    this.#dropWhile((event) => event.sequenceNumber <= expiredThrough);
    this.applyRetention();
  }

  /** The last event ever appended, even if it has expired. Its numbers are -1 if there is none. */
  get last(): Stamp {
    return this.#last;
  }

  /** With nothing retained, this is the next event's number. */
  get firstSequenceNumber(): number {
    return this.#slots[this.#head]?.sequenceNumber ?? this.#last.sequenceNumber + 1;
  }

  /** Stores all of the messages or, if it throws, none. */
  append(messages: readonly RawMessage[]): void {
    const enqueuedAtMs = Math.max(Date.now(), this.#last.enqueuedAtMs);
    let sequenceNumber = this.#last.sequenceNumber;
    let nextOffset = this.#nextOffset;
    const events = messages.map((raw): StoredEvent => {
      const offset = nextOffset;
      const message = stampMessage(raw, { sequenceNumber: ++sequenceNumber, offset, enqueuedAtMs });
      nextOffset += message.length;
      return { sequenceNumber, offset, enqueuedAtMs, message };
    });
    if (!events[0]) return;
    this.#files?.append(events[0], events);
    for (const event of events) this.#slots.push(event);
    this.#advanceTo(events.at(-1) as StoredEvent);
    this.applyRetention();
    for (const wake of this.watchers) wake();
  }

  /** That event or, if it has expired, the oldest one retained. */
  eventFrom(sequenceNumber: number): StoredEvent | undefined {
    return this.#slots[this.#head + Math.max(0, sequenceNumber - this.firstSequenceNumber)];
  }

  /** The number of the first retained event that has reached a point, or else of the next one. */
  seek(hasReached: (event: Stamp) => boolean): number {
    let low = this.firstSequenceNumber;
    let high = this.#last.sequenceNumber + 1;
    while (low < high) {
      const middle = Math.floor((low + high) / 2);
      if (hasReached(this.eventFrom(middle) as StoredEvent)) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  expire(throughSequenceNumber: number): void {
    const through = Math.min(throughSequenceNumber, this.#last.sequenceNumber);
    if (through < 0) return;
    this.#files?.markExpired(through);
    this.#dropWhile((event) => event.sequenceNumber <= through);
  }

  applyRetention(): void {
    const nowMs = Date.now();
    const oldestMs = nowMs - this.#retention.maxAgeMs;
    const lowestOffset = this.#nextOffset - this.#retention.maxBytesPerPartition;
    const overflows = (event: StoredEvent): boolean => event.offset < lowestOffset;
    this.#dropWhile((event) => event.enqueuedAtMs < oldestMs);
    const oldest = this.#slots[this.#head];
    if (!oldest || !overflows(oldest)) return;
    this.#dropWhile(overflows);
    if (nowMs - this.#overflowedAtMs >= SPELL_GAP_MS) this.#onOverflow();
    this.#overflowedAtMs = nowMs;
  }

  close(): void {
    this.#files?.close();
  }

  #advanceTo({ sequenceNumber, offset, enqueuedAtMs, message }: StoredEvent): void {
    this.#last = { sequenceNumber, offset, enqueuedAtMs };
    this.#nextOffset = offset + message.length;
  }

  #dropWhile(isExpired: (event: StoredEvent) => boolean): void {
    for (let event; (event = this.#slots[this.#head]) && isExpired(event);) {
      this.#slots[this.#head++] = undefined;
    }
    if (this.#head * 2 > this.#slots.length) {
      this.#slots = this.#slots.slice(this.#head);
      this.#head = 0;
    }
    this.#files?.dropBefore(this.firstSequenceNumber);
  }
}
