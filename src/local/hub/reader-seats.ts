import { AmqpError } from "./amqp-error.js";
import type { PartitionStore } from "./partition-store.js";

const MAX_READERS_WITHOUT_EPOCH = 5;

export interface Reader {
  readonly epoch: bigint | undefined;
  readonly close: (reason: AmqpError) => void;
}

/** Who may read a partition in a consumer group: one reader with an epoch, or five without. */
export class ReaderSeats {
  readonly #groups = new WeakMap<PartitionStore, Map<string, Set<Reader>>>();

  /** Displaces whom it must, or throws. Returns the function that gives the seat up. */
  take(partition: PartitionStore, group: string, reader: Reader): () => void {
    const groups = this.#groups.get(partition) ?? new Map<string, Set<Reader>>();
    const seated = groups.get(group) ?? new Set<Reader>();
    this.#groups.set(partition, groups.set(group, seated));

    const [first] = seated;
    if (first?.epoch !== undefined && (reader.epoch === undefined || reader.epoch < first.epoch)) {
      throw new AmqpError(
        "amqp:link:stolen",
        `A receiver with epoch '${first.epoch}' is reading this partition in this consumer ` +
          "group. Use an epoch at least as high, or another group.",
      );
    }
    if (reader.epoch !== undefined) {
      const reason = `A new receiver with epoch '${reader.epoch}' has taken this partition.`;
      for (const displaced of seated) displaced.close(new AmqpError("amqp:link:stolen", reason));
    } else if (seated.size >= MAX_READERS_WITHOUT_EPOCH) {
      throw new AmqpError(
        "amqp:resource-limit-exceeded",
        `A partition allows ${MAX_READERS_WITHOUT_EPOCH} receivers in each consumer group.`,
      );
    }
    seated.add(reader);
    return () => seated.delete(reader);
  }
}
