import { invariant, OnceflowError } from "../../errors.js";
import { shardLabel } from "../../log/paths.js";
import type { Head, SequenceRange } from "../../log/records.js";
import type { ShardState } from "../../log/shard-state.js";
import type { HubEvent, PartitionInfo } from "../../ports/hub.js";
import type { ShardContext } from "../context.js";
import { hubRecreated } from "../deploy/deployment.js";

/** The events that come next in a shard's one history. */
export interface Admission {
  readonly events: readonly HubEvent[];
  /** Events before these that expired unread, if the user has agreed to go without them. */
  readonly lost?: SequenceRange;
  /** The head's fields once the events are logged. */
  readonly head: Pick<Head, "position" | "newestEnqueuedAtMs" | "mayExpireThrough">;
  /** Whether these and the waiting events fill a batch. */
  readonly isFull: boolean;
}

/** Drops the events that the log already has. */
export function unseenOf(
  { address, stage }: ShardContext,
  head: Head,
  delivered: readonly HubEvent[],
): readonly HubEvent[] {
  if (delivered.every((event) => event.sequenceNumber > head.position)) return delivered;
  return delivered.filter(({ sequenceNumber, enqueuedAtMs }) => {
    if (sequenceNumber > head.position) return true;
    if (enqueuedAtMs <= head.newestEnqueuedAtMs) return false;
    const evidence = `its event ${sequenceNumber} is newer than the logged event ${head.position}`;
    throw hubRecreated(shardLabel(address), stage, evidence);
  });
}

/** Admits the delivered events that follow the position without a gap. There may be none. */
export function admitDelivered(
  context: ShardContext,
  state: ShardState,
  unseen: readonly HubEvent[],
  position = state.head.position,
): Admission {
  const gap = unseen.findIndex((event, index) => event.sequenceNumber !== position + 1 + index);
  return admitAll(context, state, gap === -1 ? unseen : unseen.slice(0, gap));
}

/** Closes a gap between the position and `through`, or says why it cannot be closed. */
export async function admitAcrossGap(
  context: ShardContext,
  state: ShardState,
  unseen: readonly HubEvent[],
  { through, acceptsLoss }: { readonly through: number; readonly acceptsLoss: boolean },
): Promise<Admission> {
  const { hub, address } = context;
  const { head } = state;
  let { position } = head;
  let info = await hub.describePartition(address.partition);
  for (;;) {
    // Events that we were handed are not lost, even if the hub has expired them since.
    const nextAtHand = Math.min(info.firstSequenceNumber, unseen[0]?.sequenceNumber ?? Infinity);
    if (nextAtHand > position + 1) {
      if (nextAtHand - 1 > head.mayExpireThrough) {
        const from = Math.max(position, head.mayExpireThrough) + 1;
        return admitLoss(context, state, { from, through: nextAtHand - 1 }, info, acceptsLoss);
      }
      position = nextAtHand - 1;
    }
    if (unseen[0]?.sequenceNumber === position + 1) {
      return admitDelivered(context, state, unseen, position);
    }
    if (position >= through) {
      const nothing = admitAll(context, state, []);
      return { ...nothing, head: { ...nothing.head, position } };
    }

    const fetched = await fetchEvents(context, { from: position + 1, through });
    const isHole = (event: HubEvent, index: number): boolean =>
      event.sequenceNumber !== (fetched[index - 1]?.sequenceNumber ?? position) + 1;
    if (!fetched.some(isHole)) return admitAll(context, state, fetched);

    // A read passes silently over expired events, and over ones that compaction removed. Expiry
    // takes the oldest first, so a hole is compaction's only if an older event can still be read.
    // The hub's own word on its first event is not enough, since it can lag.
    info = await hub.describePartition(address.partition);
    if (info.firstSequenceNumber <= through) {
      const [oldest] = await fetchEvents(context, { from: info.firstSequenceNumber, through }, 1);
      info = { ...info, firstSequenceNumber: (oldest as HubEvent).sequenceNumber };
    }
    const expiredAt = fetched.findIndex((event, index) => {
      const holeStart = (fetched[index - 1]?.sequenceNumber ?? position) + 1;
      return isHole(event, index) && holeStart < info.firstSequenceNumber;
    });
    if (expiredAt === -1) return admitAll(context, state, fetched);
    if (expiredAt > 0) return admitAll(context, state, fetched.slice(0, expiredAt));
  }
}

function admitLoss(
  context: ShardContext,
  state: ShardState,
  lost: SequenceRange,
  info: PartitionInfo,
  acceptsLoss: boolean,
): Admission {
  if (!acceptsLoss) {
    throw new OnceflowError(
      "SEQUENCE_GAP",
      `${shardLabel(context.address)}: events ${lost.from}–${lost.through} expired from the hub ` +
        "before they were read. To go on without them and keep the state, run " +
        '`onceflow skip <pipeline file>`, or set onDataLoss: "continue".',
    );
  }
  // A slow host may yet deliver a lost event, which must not then look like a new hub's.
  const newestEnqueuedAtMs = Math.max(state.head.newestEnqueuedAtMs, info.lastEnqueuedAtMs);
  const head = { position: lost.through, newestEnqueuedAtMs, mayExpireThrough: -1 };
  return { events: [], lost, head, isFull: true };
}

/** At least one event. */
async function fetchEvents(
  { hub, stage, address, plan }: ShardContext,
  { from, through }: SequenceRange,
  maxEvents = plan.settings.maxBatchEvents,
): Promise<HubEvent[]> {
  if (stage.fetchConsumerGroup === undefined) {
    throw new OnceflowError(
      "NO_FETCH_GROUP",
      `${shardLabel(address)}: the trigger has not delivered event ${from}, and with no ` +
        "fetchConsumerGroup it cannot be fetched. Give the source one, or delete the host's " +
        "checkpoint for this partition and restart, so that the trigger reads the hub again.",
    );
  }
  const events = await hub.read({
    consumerGroup: stage.fetchConsumerGroup,
    partition: address.partition,
    from: { sequenceNumber: from },
    throughSequenceNumber: through,
    maxEvents,
    maxBytes: plan.settings.maxBatchBytes,
  });
  // A read that began too early must not bring logged events in again.
  const wanted = events.filter(({ sequenceNumber }) => sequenceNumber >= from);
  if (wanted.length > 0) return wanted;
  throw new OnceflowError(
    "TIMED_OUT",
    `${shardLabel(address)}: the hub did not give event ${from}.`,
  );
}

/** Takes as many of the events as fit in a batch beside those that are waiting. */
export function admitAll(
  { plan: { settings } }: ShardContext,
  { head, waiting }: ShardState,
  candidates: readonly HubEvent[],
): Admission {
  let bytes = waiting.reduce((sum, event) => sum + event.body.length, 0);
  let count = 0;
  let { position, newestEnqueuedAtMs } = head;
  const room = settings.maxBatchEvents - waiting.length;
  for (const event of candidates) {
    if (count >= room || bytes >= settings.maxBatchBytes) break;
    invariant(event.sequenceNumber > position, "each event enters the log once, in order");
    count++;
    bytes += event.body.length;
    position = event.sequenceNumber;
    newestEnqueuedAtMs = Math.max(newestEnqueuedAtMs, event.enqueuedAtMs);
  }
  return {
    events: count === candidates.length ? candidates : candidates.slice(0, count),
    head: {
      position,
      newestEnqueuedAtMs,
      mayExpireThrough: count > 0 ? -1 : head.mayExpireThrough,
    },
    isFull: count >= room || bytes >= settings.maxBatchBytes,
  };
}
