import type { SetAside } from "../../operators/runtime/evaluation.js";
import type { HubEvent } from "../../ports/hub.js";
import type { ListedLetter } from "../dead-letters/reentry.js";
import type { Deployed } from "../deploy/deployment.js";
import type { News } from "../time/news.js";

/** What an invocation, a tick or a command asks of a shard. */
export interface Demand {
  readonly deployed: Deployed;
  /** Events that the host brought. They may repeat earlier ones, or leave a gap. */
  readonly delivered: readonly HubEvent[];
  /** The shard is to log every event up to this one. */
  readonly through: number;
  /** What the hub said that its last event was, and when it was asked. */
  readonly hubEnd?: { readonly sequenceNumber: number; readonly askedAtMs: number };
  /** What the tick has learnt of the shard's senders. */
  readonly news?: News | undefined;
  /** Set by the tick, which gives way to any writer that has come since it last looked. */
  readonly looked?: Looked | undefined;
  /** The caller will soon ask again, so a hold need not be logged yet. */
  readonly leavesHoldUnnoted?: boolean;
  /** Catch up with the log even if nothing suggests that another writer has moved it on. */
  readonly readsFirst?: boolean;
  /** Leave the log ending in a record that shows the last batch delivered. */
  readonly marksDelivered?: boolean;
  /** Start no batch after this time, even if events remain. */
  readonly stopAtMs?: number;
  readonly acceptsLoss?: boolean;
  readonly isEndOfInput?: boolean;
  /** The delivered events come from a log, so any number that they skip never had an event. */
  readonly hasNoGaps?: boolean;
  readonly redriven?: readonly ListedLetter[];
  readonly setAside?: SetAside;
}

/** What a shard was like when the tick found work on it. */
export interface Looked {
  readonly batchId: number;
  /** The hub's last event, unless it is events that the tick has come for. */
  readonly lastSequenceNumber: number | undefined;
}

/** How a demand ended. */
export type Met =
  /** All that was asked for is logged and delivered. */
  | { readonly kind: "done" }
  /** Its time ran out between two batches. */
  | { readonly kind: "out of time" }
  /** Another writer is at work on the shard. */
  | { readonly kind: "claimed" }
  /** Events are left in the hub until the shard with this name has caught up. */
  | { readonly kind: "held"; readonly waitsFor: string };

/** What has happened so far while one demand is being met. */
export class Visit {
  /** Whether the log's end has been seen, by reading or by appending. */
  hasSeenEnd = false;
  hasEvaluated = false;
  /** Whether news alone has been the cause of a batch. */
  hasActedOnNews = false;
  /** How many of the demand's dead letters committed batches have dealt with. */
  lettersSeen = 0;
  /** Events that the last batch had no room for, which need not be fetched again. */
  spare: readonly HubEvent[] = [];
}
