import type { Head } from "../../log/records.js";
import type { Channel } from "../../pipeline/plan.js";
import { markIn } from "./marks.js";
import { cellsPerRecordOf, type SentBatch, weightOf } from "./outflow.js";

/** What one batch sends to one destination. */
export interface Parcel {
  readonly destination: number;
  /** How many chunks had been sent there before. */
  readonly chunksBefore: number;
  readonly chunks: number;
  readonly records: number;
  /** Of the records, before they were compressed. */
  readonly bytes: number;
  readonly endsInput: boolean;
  recordsOf(channel: Channel): number;
}

/** Adds up what a batch sends on the channels whose watermark some step waits for. */
export class SentTally implements SentBatch {
  bytes = 0;
  plainBytes = 0;
  chunks = 0;
  /** By destination: the last chunk that the channel's mark must wait for. */
  readonly lastChunks: ReadonlyMap<Channel, number[]>;
  readonly #head: Head;

  /** `head` is the one before the batch. */
  constructor(timed: readonly Channel[], head: Head) {
    this.lastChunks = new Map(timed.map((channel) => [channel, []]));
    this.#head = head;
  }

  /** Call it for every destination, even one that is sent nothing. */
  add(channels: readonly Channel[], parcel: Parcel): void {
    const { destination, chunksBefore, chunks } = parcel;
    const bytesBefore = this.bytes;
    for (const channel of channels) {
      const lastChunks = this.lastChunks.get(channel);
      if (lastChunks === undefined) continue;
      const records = parcel.recordsOf(channel);
      const mark = markIn(this.#head.time, channel);
      // With no mark, as after a deployment, any earlier chunk may have had the channel's records.
      const unchanged = mark?.chunks[destination] ?? chunksBefore;
      lastChunks[destination] = records > 0 || parcel.endsInput ? chunksBefore + chunks : unchanged;
      if (records === 0) continue;
      const bytes = (parcel.bytes * records) / parcel.records;
      this.bytes += weightOf(records * cellsPerRecordOf(channel), bytes);
      this.plainBytes += weightOf(records, bytes);
    }
    if (this.bytes > bytesBefore) this.chunks += chunks;
  }
}
