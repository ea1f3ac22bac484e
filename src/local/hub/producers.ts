import type { EventContext, Receiver } from "rhea";
import { messageOf } from "../../errors.js";
import { partitionForKey } from "../../values/partition-hash.js";
import { AmqpError, entityNotFound } from "./amqp-error.js";
import { malformed } from "./amqp-values.js";
import { type HostedHub, type Namespace, requirePartition } from "./namespace.js";
import type { PartitionStore } from "./partition-store.js";
import { type Peer, SINGLE_MESSAGE_FORMAT } from "./peer.js";
import { parseBatch, parseMessage, type RawMessage } from "./raw-message.js";

/** For an event or a batch, as on the Standard tier. */
export const MAX_MESSAGE_BYTES = 1024 * 1024;
const BATCH_FORMAT = 0x80013700;
const ADDRESS = /^\/?([^/]+)(?:\/Partitions\/([^/]+))?$/i;

export function serveProducer(peer: Peer, receiver: Receiver, namespace: Namespace): void {
  const address = String(receiver.target?.address);
  const [, name, partitionId] = ADDRESS.exec(address) ?? [];
  if (name === undefined) throw entityNotFound(address);
  const hub = namespace.require(name);
  const fixed = partitionId === undefined ? undefined : requirePartition(hub, partitionId);

  const close = (reason: AmqpError): void => receiver.close(reason.toFields());
  hub.links.add(close);
  peer.onRelease(receiver, () => hub.links.delete(close));

  receiver.on("message", ({ message, delivery }: EventContext) => {
    let refusal: AmqpError | undefined;
    try {
      if (namespace.find(name) !== hub) throw entityNotFound(name);
      const messages = unpack(message as unknown as Buffer, delivery?.format);
      (fixed ?? choosePartition(hub, messages[0]?.partitionKey?.text)).append(messages);
    } catch (error) {
      refusal =
        error instanceof AmqpError
          ? error
          : new AmqpError("amqp:internal-error", `The send was not stored: ${messageOf(error)}`);
    }
    // rhea gives two deliveries settled in one turn the same outcome, even if one was refused.
    peer.defer(() => (refusal ? delivery?.reject(refusal.toFields()) : delivery?.accept()));
  });
}

function unpack(bytes: Buffer, format: number | undefined): RawMessage[] {
  if (bytes.length > MAX_MESSAGE_BYTES) {
    throw new AmqpError(
      "amqp:link:message-size-exceeded",
      `The message has ${bytes.length} bytes, which exceeds the limit of ${MAX_MESSAGE_BYTES}.`,
    );
  }
  if (format === SINGLE_MESSAGE_FORMAT) return [parseMessage(bytes)];
  if (format === BATCH_FORMAT) return parseBatch(bytes);
  throw malformed("its format is unknown");
}

function choosePartition(hub: HostedHub, key: string | undefined): PartitionStore {
  const count = hub.partitions.length;
  const index = key === undefined ? hub.keylessSends++ % count : partitionForKey(key, count);
  return hub.partitions[index] as PartitionStore;
}
