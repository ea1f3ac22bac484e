import type { Progress } from "../../operators/runtime/flow.js";
import type { Item } from "../../operators/runtime/item.js";
import type { ChannelNews, SenderNews } from "../time/news.js";

/** What a receiver remembers of one sender. */
export interface Heard {
  chunks: number;
  /** Of the last chunk. */
  checksum: number;
  /** Set after an accepted loss, which may have taken some of this sender's chunks. */
  mayJump: boolean;
  /** The same, but kept after the next chunk, which may be a late copy of only the first one lost. */
  hasHadLoss?: true;
  /** By channel. */
  readonly progress: Map<string, HeardProgress>;
}

export interface HeardProgress {
  watermarkMs: number;
  /** When, by the clock, a chunk last raised the watermark. */
  movedAtMs?: number;
  /** The number of the last chunk that had records for the channel. */
  recordChunk?: number;
}

export interface LaneNews extends ChannelNews {
  /** The receiver's place among the destinations. */
  readonly destination: number;
  /** Whether the receiver has read all that its hub held after the news was gathered. */
  readonly isDrained: boolean;
}

interface Sender {
  readonly heard: Heard;
  readonly progress: HeardProgress;
  readonly news: SenderNews | undefined;
  /** Set while it is known to be silent. */
  concededMs: number | undefined;
  /** Whether it has sent something that its mark does not know of. */
  hasOutrun: boolean;
}

/** A receiver's end of one channel during a batch: its records, and the least of its watermarks. */
export class Lane {
  readonly items: Item[] = [];
  /** Just before each slot. */
  readonly watermarks: number[] = [];
  watermarkMs = -Infinity;
  readonly #senders = new Map<Heard, Sender>();
  readonly #news: LaneNews | undefined;
  readonly #nowMs: number | undefined;

  /** `nowMs` is undefined if no step waits for the channel's watermark, which then needs no news. */
  constructor(id: string, senders: readonly Heard[], nowMs?: number, news?: LaneNews) {
    this.#news = news;
    this.#nowMs = nowMs;
    senders.forEach((heard, index) => {
      // A sender that has not been heard from holds every window open.
      const progress = heard.progress.get(id) ?? { watermarkMs: -Infinity };
      heard.progress.set(id, progress);
      const own = news?.senders[index];
      const sender = { heard, progress, news: own, concededMs: undefined, hasOutrun: false };
      sender.hasOutrun = (progress.recordChunk ?? 0) > this.#chunksIn(sender);
      this.#senders.set(heard, sender);
      this.#takeNews(sender);
    });
    this.#combine();
  }

  /** The lane is idle only if every sender is silent. */
  get progress(): Progress {
    const isIdle = [...this.#senders.values()].every((s) => s.concededMs !== undefined);
    if (isIdle && this.#news) return this.#news.progress;
    return { watermarkMs: this.watermarkMs, idleSinceMs: undefined };
  }

  /** The senders that have written to their log since the news was read from it. */
  get outrun(): SenderNews[] {
    return [...this.#senders.values()].flatMap((s) => (s.hasOutrun && s.news) || []);
  }

  /** Whether the news names a chunk that may have expired unread. */
  get lacksLostChunk(): boolean {
    return [...this.#senders.values()].some((s) => mayLack(s.heard) && !this.#hasChunksOf(s));
  }

  /** When a chunk last moved a sender that is still below this watermark. */
  lastMovedBelow(watermarkMs: number): number {
    const below = [...this.#senders.values()].filter((s) => s.progress.watermarkMs < watermarkMs);
    return Math.max(...below.map(({ progress }) => progress.movedAtMs ?? -Infinity));
  }

  hearRecord(from: Heard, progressMs: number): void {
    const sender = this.#senders.get(from);
    if (sender && this.#nowMs !== undefined) {
      sender.progress.recordChunk = from.chunks;
      sender.hasOutrun ||= from.chunks > this.#chunksIn(sender);
    }
    this.hear(from, progressMs);
  }

  hear(from: Heard, watermarkMs: number): void {
    const sender = this.#senders.get(from);
    if (sender === undefined) return;
    const { progress } = sender;
    const wasLeast = progress.watermarkMs <= this.watermarkMs;
    if (watermarkMs > progress.watermarkMs) {
      progress.watermarkMs = watermarkMs;
      if (this.#nowMs !== undefined) progress.movedAtMs = this.#nowMs;
      // A silent sender has nothing to move its watermark, so it must have woken.
      sender.hasOutrun ||= sender.concededMs !== undefined;
    }
    if (sender.hasOutrun) sender.concededMs = undefined;
    if (wasLeast) this.#combine();
  }

  /** Call after each whole chunk, which may be the one that the sender's mark waited for. */
  endChunk(from: Heard): void {
    const sender = this.#senders.get(from);
    if (sender?.news === undefined) return;
    this.#takeNews(sender);
    this.#combine();
  }

  #takeNews(sender: Sender): void {
    const { news, progress } = sender;
    // Before its chunks, a mark would outrun the records that are still in the shuffle hub.
    if (news?.mark === undefined || !this.#hasChunksOf(sender)) return;
    sender.concededMs = sender.hasOutrun ? undefined : news.concededMs;
    progress.watermarkMs = Math.max(progress.watermarkMs, news.mark.watermarkMs);
  }

  #hasChunksOf(sender: Sender): boolean {
    const { heard, news } = sender;
    const areLost = mayLack(heard) && this.#news?.isDrained === true && news?.isDelivered === true;
    return heard.chunks >= this.#chunksIn(sender) || areLost;
  }

  #chunksIn({ news }: Sender): number {
    return news?.mark?.chunks[this.#news?.destination ?? 0] ?? 0;
  }

  #combine(): void {
    this.watermarkMs = Infinity;
    for (const { progress, concededMs = -Infinity } of this.#senders.values()) {
      this.watermarkMs = Math.min(this.watermarkMs, Math.max(progress.watermarkMs, concededMs));
    }
  }
}

function mayLack({ mayJump, hasHadLoss }: Heard): boolean {
  return mayJump || hasHadLoss === true;
}
