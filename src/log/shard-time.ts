/**
 * What a shard tells the others of event time, in every record's summary. They can then learn it
 * with one small read, and nobody has to send it to them. These types are stored as they are, so a
 * change needs a new version in stored-head.ts.
 */
export interface ShardTime {
  /** Null unless the shard reads a source. */
  readonly source: SourceProgress | null;
  /** One for each channel on which a later step waits for this shard's watermark. */
  readonly marks: readonly ChannelMark[];
  readonly outflow: Outflow;
  /** Null unless the shard reads a shuffle. */
  readonly receiver: ReceiverProgress | null;
  /** Set while the shard leaves its events in the hub. */
  readonly hold: Hold | null;
}

export interface SourceProgress {
  /** The greatest event time so far. */
  readonly latestMs: number;
  /** When the last event was evaluated. The idle timeout counts from here. */
  readonly activeAtMs: number;
  /** When the hub took the last event. */
  readonly enqueuedAtMs: number;
  /** The size of the last batch that had events. */
  readonly batchEvents: number;
  /** The recent ones, oldest first, for each idle timeout among the sources that share a step. */
  readonly wakes: readonly Wake[];
}

/** An event that ended a silence. Silent inputs with this timeout are waited for afresh. */
export interface Wake {
  readonly timeoutMs: number;
  /** That long after the hub took the event. */
  readonly untilMs: number;
  /** The partition's watermark just before it. */
  readonly watermarkMs: number;
}

export interface ChannelMark {
  readonly channel: string;
  readonly watermarkMs: number;
  /** By destination. The mark holds only for a receiver that has taken this many chunks. */
  readonly chunks: readonly number[];
  /** Null while a step on the way has rows to emit. */
  readonly claim: SilenceClaim | null;
}

/** "Nothing more follows from the sources' events up to here." It says nothing of later ones. */
export interface SilenceClaim {
  /** The sum of the next sequence numbers of all the source partitions behind the channel. */
  readonly through: number;
  /** When the last of those events was evaluated. */
  readonly sinceMs: number;
  /** The watermark with no idle time in it, since the receiver adds that itself. */
  readonly watermarkMs: number;
}

/** An estimate of the state that the shard's records would take in the steps that they go to. */
export interface Outflow {
  readonly totalBytes: number;
  /** In the last batch that sent records. */
  readonly chunkBytes: number;
  /** How many times more the last events made it send than their size suggested; at least 1. */
  readonly expansion: number;
  /** A few recent totals, oldest first, each with the event time that the source had reached. */
  readonly milestones: readonly (readonly [timeMs: number, totalBytes: number])[];
}

export interface ReceiverProgress {
  /** Each step that waits for a watermark: which, and whether it has rows or only state to forget. */
  readonly awaited: readonly (readonly [step: string, watermarkMs: number, hasRows: boolean])[];
  /** Until then, chunks show that the shard waits for a busy sender, and no news can help. */
  readonly newsDueAtMs: number;
  /** How many chunks it has taken from each partition of each stage; null if the next were lost. */
  readonly chunks: readonly (readonly [stage: string, counts: readonly (number | null)[]])[];
}

export interface Hold {
  /** The name of a shard. */
  readonly waitsFor: string;
  readonly sinceMs: number;
}
