// Reads a hub as the Functions host does. The local host and the worker both run on this.
import { createHash } from "node:crypto";
import type { EventPosition, PartitionOwnership, ReceivedEventData } from "@azure/event-hubs";
import { BlobCheckpointStore } from "@azure/eventhubs-checkpointstore-blob";
import { BlobServiceClient } from "@azure/storage-blob";
import { messageOf } from "../errors.js";
import type { Logger } from "../ports/services.js";
import { createConsumer, type HubConnection } from "./hub-connection.js";
import { boundCredit } from "./link-credit.js";
import { backOffMs, pause } from "./retry.js";
import type { StorageConnection } from "./storage-connection.js";
import { openClient } from "./storage-requests.js";

/** The Functions host's own container, so that an app and a worker can take over from each other. */
const HOST_CHECKPOINT_CONTAINER = "azure-webjobs-eventhub";

export interface ListenerTuning {
  readonly maxBatchEvents: number;
  readonly prefetchEvents: number;
  /** Infinity writes no host checkpoints. */
  readonly batchesPerCheckpoint: number;
  /** Where a partition with no host checkpoint starts. */
  readonly startPosition: EventPosition;
  readonly balanceIntervalMs: number;
  readonly ownershipExpiryMs: number;
}

export interface ReceivedBatch {
  readonly fullyQualifiedNamespace: string;
  readonly hub: string;
  readonly partition: string;
  /** At least one. */
  readonly events: readonly ReceivedEventData[];
  /** Whether a host checkpoint is due after this batch. */
  readonly isCheckpointing: boolean;
  /** Raised when the listener stops or loses the partition. The batch then gets no checkpoint. */
  readonly signal: AbortSignal;
}

export interface ListenerOptions {
  readonly hub: string;
  readonly consumerGroup: string;
  readonly connection: HubConnection;
  /** The connection's setting, if the app also reads a hub of this name through another. */
  readonly namesakeSetting?: string | undefined;
  /** Holds ownership and host checkpoints. */
  readonly storage: StorageConnection;
  readonly tuning: ListenerTuning;
  readonly logger: Logger;
  /** Called for one batch of a partition at a time. Once it resolves, the listener moves on. */
  handle(batch: ReceivedBatch): Promise<void>;
}

export interface Listener {
  /** Waits for the batches in flight, then gives up the partitions. */
  stop(): Promise<void>;
}

type LinkFailure = Partial<Record<"code" | "condition" | "description", string>>;

/** Throwing from `processEvents` is the only way to make the SDK close one partition's reader. */
class ReaderClosed extends Error {}

/** Shares the hub's partitions with every other listener on the same group and storage. */
export function listen(options: ListenerOptions): Listener {
  const { hub, consumerGroup, tuning, logger } = options;
  const stopping = new AbortController();
  const readers = new Map<string, { readonly closing: AbortController; batches: number }>();
  const inFlight = new Set<Promise<unknown>>();

  // The SDK misses a theft that happens while it waits for a handler. It would then steal the
  // link back, and two busy listeners would go on taking the partition from each other.
  const store = new OwnershipWatch(options.storage, containerFor(options), (id) =>
    readers.get(id)?.closing.abort(),
  );
  const client = createConsumer(options.connection, hub, consumerGroup, store, {
    loadBalancingOptions: {
      strategy: "greedy",
      updateIntervalInMs: tuning.balanceIntervalMs,
      partitionOwnershipExpirationIntervalInMs: tuning.ownershipExpiryMs,
    },
  });
  const failures = new Map<string, number>();

  const subscription = client.subscribe(
    {
      processInitialize({ partitionId: partition }) {
        readers.get(partition)?.closing.abort();
        const closing = new AbortController();
        if (stopping.signal.aborted) closing.abort();
        readers.set(partition, { closing, batches: 0 });
        logger.info("Reading a partition", { hub, consumerGroup, partition });
        return Promise.resolve();
      },
      async processEvents(events, context) {
        const { partitionId: partition, fullyQualifiedNamespace } = context;
        const reader = readers.get(partition);
        if (!reader || reader.closing.signal.aborted) throw new ReaderClosed();
        failures.delete(partition);
        boundCredit(client);
        const last = events.at(-1);
        if (!last) return;

        const { signal } = reader.closing;
        const work = async (): Promise<void> => {
          const isCheckpointing = ++reader.batches % tuning.batchesPerCheckpoint === 0;
          const origin = { fullyQualifiedNamespace, hub: context.eventHubName, partition };
          await options.handle({ ...origin, events, isCheckpointing, signal });
          if (signal.aborted || !isCheckpointing) return;
          // A host checkpoint is only a hint, so a failure to write one stops nothing.
          await context.updateCheckpoint(last).catch((error: unknown) => {
            logger.warn(`No host checkpoint was written: ${messageOf(error)}`, { hub, partition });
          });
        };
        const running = work();
        inFlight.add(running);
        await running.finally(() => inFlight.delete(running));
        // The batch may be unfinished, so this reader must not go on to the next one.
        if (signal.aborted) throw new ReaderClosed();
      },
      processClose(_reason, { partitionId: partition }) {
        logger.info("Released a partition", { hub, consumerGroup, partition });
        return Promise.resolve();
      },
      async processError(error, { partitionId }) {
        // When a link fails as it closes, the SDK passes on the AMQP error untranslated.
        const { code, condition, description } = error as LinkFailure;
        const isTakenOver =
          code === "ReceiverDisconnectedError" || condition === "amqp:link:stolen";
        if (error instanceof ReaderClosed || isTakenOver || stopping.signal.aborted) return;
        const partition = partitionId || undefined;
        // After its own retries, the SDK wraps their errors in one that has no message.
        const cause: unknown = error instanceof AggregateError ? error.errors.at(-1) : error;
        const problem = description ?? messageOf(cause);
        logger.error(`Cannot read the hub: ${problem}`, { hub, consumerGroup, partition });
        if (partition === undefined) return;
        // The SDK tries again as soon as this returns, which spins while the hub is down.
        failures.set(partition, (failures.get(partition) ?? 0) + 1);
        await pause(backOffMs(failures.get(partition) ?? 1, 500, 30_000), stopping.signal);
      },
    },
    {
      maxBatchSize: tuning.maxBatchEvents,
      // The SDK replaces a broken connection only when a poll ends, by default after a minute.
      maxWaitTimeInSeconds: 2,
      prefetchCount: Math.max(tuning.prefetchEvents, tuning.maxBatchEvents),
      startPosition: tuning.startPosition,
      skipParsingBodyAsJson: true,
    },
  );

  return {
    async stop() {
      stopping.abort();
      for (const { closing } of readers.values()) closing.abort();
      await Promise.allSettled(inFlight);
      await subscription.close().catch((error: unknown) => {
        logger.warn(`Partitions stay claimed until they expire: ${messageOf(error)}`, { hub });
      });
      await client.close();
    },
  };
}

/**
 * A checkpoint's path has the namespace's host and not its port. So hubs of one name on two local
 * servers would share their checkpoints, and take partitions from each other.
 */
function containerFor({ connection, namesakeSetting }: ListenerOptions): string {
  const isLocal =
    "connectionString" in connection &&
    /UseDevelopmentEmulator=true/i.test(connection.connectionString);
  if (!isLocal || namesakeSetting === undefined) return HOST_CHECKPOINT_CONTAINER;
  const hash = createHash("sha256").update(namesakeSetting.toLowerCase()).digest("hex");
  return `${HOST_CHECKPOINT_CONTAINER}-${hash.slice(0, 8)}`;
}

/** Creates its container on first use, and reports partitions that another listener has claimed. */
class OwnershipWatch extends BlobCheckpointStore {
  readonly #createContainer: () => Promise<unknown>;
  readonly #onLost: (partition: string) => void;
  #hasContainer = false;
  #ownerId: string | undefined;

  constructor(storage: StorageConnection, name: string, onLost: (partition: string) => void) {
    const service = openClient(`the container "${name}"`, () =>
      "connectionString" in storage
        ? BlobServiceClient.fromConnectionString(storage.connectionString)
        : new BlobServiceClient(storage.blobServiceUri ?? "", storage.credential),
    );
    const container = service.getContainerClient(name);
    super(container);
    this.#createContainer = () => container.createIfNotExists();
    this.#onLost = onLost;
  }

  override async listOwnership(
    ...args: Parameters<BlobCheckpointStore["listOwnership"]>
  ): Promise<PartitionOwnership[]> {
    if (!this.#hasContainer) await this.#createContainer();
    // After a failure, check again: the container may have been deleted.
    this.#hasContainer = false;
    const ownerships = await super.listOwnership(...args);
    this.#hasContainer = true;
    for (const { ownerId, partitionId } of ownerships) {
      if (ownerId !== this.#ownerId) this.#onLost(partitionId);
    }
    return ownerships;
  }

  override claimOwnership(
    ...args: Parameters<BlobCheckpointStore["claimOwnership"]>
  ): Promise<PartitionOwnership[]> {
    this.#ownerId ||= args[0][0]?.ownerId;
    return super.claimOwnership(...args);
  }
}
