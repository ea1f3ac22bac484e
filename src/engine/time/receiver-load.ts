import { type Manifest, stageIn } from "../../log/manifest.js";
import type { ShardAddress } from "../../log/paths.js";
import type { ShardTime } from "../../log/shard-time.js";
import { timePathsOf } from "../../pipeline/time-paths.js";
import { mapConcurrently } from "../../async/concurrency.js";
import { addressesOf, type ShardContext } from "../context.js";
import { looksSilent } from "./silence-claims.js";
import { markIn } from "./marks.js";
import { rivalsOf } from "./outflow.js";

const READS_AT_ONCE = 8;
const FRESH_MS = 500;

/** What counts towards a receiver's load. */
export type Measure = "state and unread" | "unread";

/** How full a sender's receivers would be if every active sender had as much on its way as this one. */
export class ReceiverLoad {
  readonly #receivers: readonly ShardAddress[];

  constructor(
    private readonly context: ShardContext,
    private readonly manifest: Manifest,
    private readonly time: ShardTime,
  ) {
    const { plan, stage } = context;
    const stages = timePathsOf(plan).receiversOf(stage);
    this.#receivers = stages.flatMap((receiver) => addressesOf(plan, manifest, receiver));
  }

  /**
   * The receivers that seem to be at the limit, by the readings at hand. An old reading counts too
   * many chunks as unread, so it errs towards full.
   */
  suspects(limitBytes: number, measure: Measure): ShardAddress[] {
    const senders = this.#activeSenders();
    return this.#receivers.filter((receiver) => {
      const stateBytes = this.context.lookout.seen(receiver)?.tail.head.stateBytes ?? 0;
      return (
        senders * this.#unreadBytes(receiver) + (measure === "unread" ? 0 : stateBytes) >=
        limitBytes
      );
    });
  }

  /** A receiver that a fresh reading shows to be at the limit, if there is one. */
  async confirm(limitBytes: number, measure: Measure): Promise<ShardAddress | undefined> {
    const { lookout } = this.context;
    const [suspect] = this.suspects(limitBytes, measure);
    if (suspect === undefined) return undefined;
    // A held sender asks often, and one receiver that is still full is enough. So check that one
    // first.
    await lookout.look(suspect, FRESH_MS);
    if (this.suspects(limitBytes, measure).includes(suspect)) return suspect;
    await mapConcurrently(this.#receivers, READS_AT_ONCE, (one) => lookout.look(one, FRESH_MS));
    return this.suspects(limitBytes, measure)[0];
  }

  #activeSenders(): number {
    const { plan, stage } = this.context;
    const rivals = rivalsOf(plan, stage);
    const senders = rivals.flatMap((rival) => addressesOf(plan, this.manifest, rival));
    return Math.max(1, senders.filter((sender) => !looksSilent(this.context, sender)).length);
  }

  #unreadBytes(receiver: ShardAddress): number {
    const { plan, stage, address, lookout } = this.context;
    const placeOf = (shard: ShardAddress): number =>
      stageIn(this.manifest, shard.stage).partitions.indexOf(shard.partition);
    const sent = timePathsOf(plan)
      .outgoing(stage)
      .filter(({ toStage }) => toStage === receiver.stage)
      .map((channel) => markIn(this.time, channel)?.chunks[placeOf(receiver)] ?? 0);
    const counts = lookout.seen(receiver)?.tail.head.time?.receiver?.chunks;
    const taken = counts?.find(([from]) => from === stage.name)?.[1][placeOf(address)];
    // `taken` is null after chunks have expired. They will never be read, so they do not count.
    const unread = taken === null ? 0 : Math.max(0, Math.max(...sent) - (taken ?? 0));
    return unread * this.time.outflow.chunkBytes;
  }
}
