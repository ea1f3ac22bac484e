import type { StateRange } from "../../log/step-data.js";
import { behindWatermark, type KeyedItem, type StepContext } from "../runtime/operator.js";
import { eventPages, HeldEvent } from "./held-event.js";
import { PagedQueue } from "./paged-queue.js";

export const WAITING = "waiting";

/** The bucket and key of the last rank that was given. */
const LAST_RANK = ["#rank", ""] as const;

/** The events of all keys that the watermark has yet to pass, in their order. */
export class WaitingEvents<Held> extends PagedQueue<HeldEvent<Held>> {
  constructor(
    private readonly context: StepContext,
    bucket = WAITING,
  ) {
    super(context.state, bucket, eventPages());
  }

  /** A late event is reported instead, since those after it may have gone without it. */
  admit(item: KeyedItem, heldOf: (item: KeyedItem) => Held): void {
    const watermarkMs = this.context.watermarkFor(item);
    if (item.timeMs < watermarkMs) this.context.late(item, behindWatermark(item, watermarkMs));
    else this.hold(item, heldOf(item));
  }

  /** Takes even a late event. */
  hold(item: KeyedItem, held: Held): void {
    this.add(HeldEvent.of(item, held, this.#nextRank));
  }

  /** What a batch of these records reads, with what `rangesOf` says that each due key needs. */
  *needsFor(
    inputs: readonly (readonly KeyedItem[])[],
    watermarkMs: number,
    rangesOf?: (keyId: string) => StateRange[],
  ): Generator<StateRange> {
    yield { bucket: LAST_RANK[0] };
    yield* this.needs(watermarkMs, rangesOf && (({ keyId }) => rangesOf(keyId)));
    for (const { keyId, timeMs } of inputs.flat()) {
      if (rangesOf && timeMs < watermarkMs) yield* rangesOf(keyId);
    }
  }

  /** A made row's uid depends on how batches were cut. The order of one shard's rows does not. */
  readonly #nextRank = (): number => {
    const cell = this.context.state.cell<number>(...LAST_RANK);
    const rank = (cell.value ?? 0) + 1;
    cell.set(rank);
    return rank;
  };
}

/** A stored page of events, with what their step keeps of each changed. */
export function withHeld<Held>(page: unknown, change: (held: Held) => Held): unknown[] {
  const format = eventPages<Held>();
  const events = format.unpack(page as unknown[]);
  for (const event of events) event.held = change(event.held);
  return format.pack(events);
}
