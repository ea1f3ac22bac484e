import {
  earliestEventPosition,
  type EventHubConsumerClient,
  type EventPosition,
  type ReceivedEventData,
} from "@azure/event-hubs";
import type { HubEvent, ReadRange } from "../ports/hub.js";
import { toHubEvent } from "./received-event.js";

/** The SDK waits 20 ms for each batch that is not yet full, so small ones are slow. */
const MAX_BATCH_EVENTS = 1000;

export interface RangeRead {
  /** What has come so far, which is a valid answer even if the rest never does. */
  readonly events: HubEvent[];
  /** Settles when the range is read or the hub has refused it. */
  readonly finished: Promise<void>;
  /** Closes the link. */
  stop(): Promise<void>;
}

/** The client must have no checkpoint store: with one, the SDK reads with an epoch. */
export function startRangeRead(client: EventHubConsumerClient, range: ReadRange): RangeRead {
  const { from, throughSequenceNumber, maxEvents, maxBytes } = range;
  const events: HubEvent[] = [];
  let bytes = 0;
  let isOver = false;
  let finish = (): void => {};
  let fail: (error: Error) => void = () => {};
  const finished = new Promise<void>((resolve, reject) => ([finish, fail] = [resolve, reject]));

  const processEvents = (batch: ReceivedEventData[]): Promise<void> => {
    for (const received of batch) {
      if (isOver) break;
      // A link that the SDK has opened again may repeat an event.
      if (received.sequenceNumber <= (events.at(-1)?.sequenceNumber ?? -1)) continue;
      const event = toHubEvent(received);
      events.push(event);
      bytes += event.body.length;
      const isFull = events.length >= maxEvents || bytes >= maxBytes;
      isOver = isFull || event.sequenceNumber >= throughSequenceNumber;
    }
    if (isOver) finish();
    return Promise.resolve();
  };
  const processError = (error: Error): Promise<void> => {
    // The SDK may carry on after the batch that failed, which would leave a hole.
    isOver = true;
    fail(error);
    return Promise.resolve();
  };

  const span =
    "sequenceNumber" in from ? throughSequenceNumber - from.sequenceNumber + 1 : Infinity;
  const maxBatchSize = Math.max(1, Math.min(span, maxEvents, MAX_BATCH_EVENTS));
  const subscription = client.subscribe(
    range.partition,
    { processEvents, processError },
    {
      startPosition: positionOf(from),
      skipParsingBodyAsJson: true,
      maxBatchSize,
      prefetchCount: Math.min(span, maxEvents, 2 * maxBatchSize),
      // The SDK notices a lost connection only when this wait ends.
      maxWaitTimeInSeconds: 1,
    },
  );
  return {
    events,
    finished,
    stop() {
      isOver = true;
      return subscription.close();
    },
  };
}

function positionOf(from: ReadRange["from"]): EventPosition {
  if ("sequenceNumber" in from) {
    const { sequenceNumber } = from;
    return sequenceNumber > 0 ? { sequenceNumber, isInclusive: true } : earliestEventPosition;
  }
  // The service only offers "after" for a time.
  const afterMs = Math.ceil(from.enqueuedAtMs) - 1;
  return afterMs > 0 ? { enqueuedOn: afterMs } : earliestEventPosition;
}
