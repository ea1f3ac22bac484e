import type { ShardAddress } from "../../log/paths.js";
import type { ChannelMark } from "../../log/shard-time.js";
import type { Tail } from "../../log/tail.js";
import type { Progress } from "../../operators/runtime/flow.js";
import type { Channel, Stage } from "../../pipeline/plan.js";
import { idleTimeoutOf, sourceOf, type TimePaths } from "../../pipeline/time-paths.js";
import { merge } from "./concession.js";
import type { HubEnd } from "./lookout.js";
import { markIn } from "./marks.js";
import { freshWakeOf } from "./source-progress.js";

/** One shard's log and, if it may be silent, what its hub said after every log had been read. */
export interface Report {
  readonly address: ShardAddress;
  /**
   * Undefined if the log could not be read, or its last record is from another version of the plan.
   */
  readonly tail: Tail | undefined;
  readonly end: HubEnd | undefined;
}

export interface SenderNews {
  readonly address: ShardAddress;
  readonly mark: ChannelMark | undefined;
  /** If the sender is silent: the watermark that it counts as having reached. */
  readonly concededMs: number | undefined;
  /** Whether every chunk that the mark names has been sent. */
  readonly isDelivered: boolean;
}

export interface ChannelNews {
  readonly senders: readonly SenderNews[];
  /** The channel's progress, as a receiver that has taken every chunk would have it. */
  readonly progress: Progress;
}

/** How far a stage's senders had come, and which of them were silent, at one point in the past. */
export class News {
  /** When the first hub was asked. Silence is known to have lasted until then, and no longer. */
  readonly askedAtMs: number;
  readonly channels: ReadonlyMap<Channel, ChannelNews>;
  readonly #paths: TimePaths;
  readonly #reports: ReadonlyMap<Stage, readonly Report[]>;

  constructor(paths: TimePaths, stage: Stage, reports: ReadonlyMap<Stage, readonly Report[]>) {
    this.#paths = paths;
    this.#reports = reports;
    const times = [...reports.values()].flat().flatMap(({ end }) => end?.askedAtMs ?? []);
    this.askedAtMs = times.length === 0 ? -Infinity : Math.min(...times);
    this.channels = new Map(paths.incoming(stage).map((c) => [c, this.#channelNews(c)]));
  }

  areSilent(sources: readonly Stage[]): boolean {
    return sources.every((stage) => this.#of(stage).every((report) => isSilent(stage, report)));
  }

  /**
   * The `through` of a claim that covers all that these sources' hubs hold. NaN if one was not
   * asked.
   */
  throughOf(sources: readonly Stage[]): number {
    return throughOf(sources.flatMap((stage) => this.#of(stage)));
  }

  /**
   * The most that a silent input concedes to a step with these sources. Events that woke a source
   * count only once they are `timeoutMs` old, which gives the other inputs that long to wake too.
   */
  capOf(sources: readonly Stage[], timeoutMs: number): number {
    if (this.areSilent(sources)) return Infinity;
    let capMs = -Infinity;
    for (const stage of sources) {
      const delayMs = sourceOf(stage)?.watermarkDelayMs ?? 0;
      for (const { tail } of this.#of(stage)) {
        const source = tail?.head.time?.source;
        if (!source) continue;
        const wake = freshWakeOf(source, timeoutMs, this.askedAtMs);
        capMs = Math.max(capMs, wake?.watermarkMs ?? source.latestMs - delayMs);
      }
    }
    return capMs;
  }

  #channelNews(channel: Channel): ChannelNews {
    const senders = this.#paths.sendersOf(channel).flatMap((stage) => {
      const { sources } = this.#paths.behind(stage, channel.from);
      const capMs = this.capOf(this.#paths.sourcesOf(channel), idleTimeoutOf(sources));
      // A shuffle shard's claim covers every source partition that feeds it, and a source's only
      // its own.
      const ofAll = this.areSilent(sources) ? this.throughOf(sources) : NaN;
      return this.#of(stage).map((report) => {
        const ofOwn = isSilent(stage, report) ? throughOf([report]) : NaN;
        const mark = markIn(report.tail?.head.time, channel);
        const through = stage.kind === "source" ? ofOwn : ofAll;
        return { report, mark, capMs, progress: progressOf(mark, through) };
      });
    });
    const { progress, concessions } = merge(
      senders.map((sender) => sender.progress),
      (index) => senders[index]?.capMs as number,
    );
    return {
      progress,
      senders: senders.map(({ report: { address, tail }, mark }, index) => ({
        address,
        mark,
        concededMs: concessions[index],
        // A reset closes a log without sending its last chunks.
        isDelivered: tail?.lastKind !== "batch" && tail?.lastKind !== "retired",
      })),
    };
  }

  #of(stage: Stage): readonly Report[] {
    return this.#reports.get(stage) as readonly Report[];
  }
}

/**
 * Whether a source's hub confirmed, a whole idle timeout after its last event, that it has no more.
 */
export function isSilent(stage: Stage, { tail, end }: Pick<Report, "tail" | "end">): boolean {
  if (tail === undefined || end === undefined) return false;
  const isDrained = end.info.lastSequenceNumber === tail.head.evaluatedThrough;
  return isDrained && end.askedAtMs >= timesOutAtMs(stage, tail);
}

export function timesOutAtMs(stage: Stage, { head }: Tail): number {
  return (head.time?.source?.activeAtMs ?? Infinity) + idleTimeoutOf([stage]);
}

export function throughOf(reports: readonly Pick<Report, "end">[]): number {
  return reports.reduce((sum, { end }) => sum + (end?.info.lastSequenceNumber ?? NaN) + 1, 0);
}

/**
 * A sender is idle only if its claim matches `through`, which is NaN unless its sources are silent.
 */
function progressOf(mark: ChannelMark | undefined, through: number): Progress {
  const claim = mark?.claim;
  if (claim?.through === through) {
    return { watermarkMs: claim.watermarkMs, idleSinceMs: claim.sinceMs };
  }
  return { watermarkMs: mark?.watermarkMs ?? -Infinity, idleSinceMs: undefined };
}
