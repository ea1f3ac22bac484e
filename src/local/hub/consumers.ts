import type { Sender } from "rhea";
import { AmqpError, entityNotFound } from "./amqp-error.js";
import { lastEnqueuedFields } from "./management.js";
import { type Namespace, requirePartition } from "./namespace.js";
import type { PartitionStore } from "./partition-store.js";
import type { Peer } from "./peer.js";
import { encodeDeliveryAnnotations, withDeliveryAnnotations } from "./raw-message.js";
import type { ReaderSeats } from "./reader-seats.js";
import { type StartPosition, startPosition } from "./start-position.js";

const ADDRESS = /^\/?([^/]+)\/ConsumerGroups\/([^/]+)\/Partitions\/([^/]+)$/i;
const SELECTOR_FILTER = "apache.org:selector-filter:string";
const EPOCH_PROPERTY = "com.microsoft:epoch";
const LAST_EVENT_CAPABILITY = "com.microsoft:enable-receiver-runtime-metric";
/** One reader with a backlog must leave turns for the others. */
const MAX_BYTES_PER_TURN = 256 * 1024;

export function serveConsumer(
  peer: Peer,
  sender: Sender,
  namespace: Namespace,
  seats: ReaderSeats,
): void {
  const address = String(sender.source?.address);
  const [, name, group, partitionId] = ADDRESS.exec(address) ?? [];
  if (!name || !group || !partitionId) throw entityNotFound(address);
  const hub = namespace.require(name);
  if (!hub.groups.has(group.toLowerCase())) throw entityNotFound(`${name}/ConsumerGroups/${group}`);
  const partition = requirePartition(hub, partitionId);
  const start = startPosition(selectorOf(sender), partition);

  const close = (reason: AmqpError): void => {
    peer.release(sender);
    sender.close(reason.toFields());
  };
  const leave = seats.take(partition, group.toLowerCase(), { epoch: epochOf(sender), close });
  const wake = startPump(peer, sender, partition, start);
  hub.links.add(close);
  partition.watchers.add(wake);
  peer.onRelease(sender, () => {
    leave();
    hub.links.delete(close);
    partition.watchers.delete(wake);
  });
}

/** Sends events as credit allows. Returns the function that makes it look for more. */
function startPump(
  peer: Peer,
  sender: Sender,
  partition: PartitionStore,
  start: StartPosition,
): () => void {
  const tellsLastEvent = [sender.desired_capabilities].flat().includes(LAST_EVENT_CAPABILITY);
  let next = start.sequenceNumber;
  let isScheduled = false;
  let isDraining = false;

  // Sending at once could put an event ahead of the reply to the link's attach.
  const wake = (): void => {
    if (!isScheduled) peer.defer(pump);
    isScheduled = true;
  };
  const pump = (): void => {
    isScheduled = false;
    if (!sender.is_open()) return;
    partition.applyRetention();
    const annotations = tellsLastEvent ? lastEventAnnotations(partition) : undefined;
    const room = peer.room(sender, wake);
    let sent = 0;
    for (let bytes = 0, event; sent < room && bytes < MAX_BYTES_PER_TURN;) {
      if (!(event = partition.eventFrom(next))) break;
      next = event.sequenceNumber + 1;
      if (event.enqueuedAtMs < start.notBeforeMs) continue;
      const { message } = event;
      sender.send(annotations ? withDeliveryAnnotations(message, annotations) : message, "", 0);
      bytes += message.length;
      sent++;
    }
    if (sent > 0) {
      wake();
    } else if (isDraining && room > 0) {
      isDraining = false;
      peer.finishDrain(sender);
    }
  };
  sender.on("sender_flow", wake);
  sender.on("sender_draining", () => (isDraining = true));
  return wake;
}

function lastEventAnnotations(partition: PartitionStore): Buffer {
  const fields = { ...lastEnqueuedFields(partition), runtime_info_retrieval_time_utc: new Date() };
  return encodeDeliveryAnnotations(fields);
}

function selectorOf(sender: Sender): string | undefined {
  const filter: unknown = sender.source?.filter?.[SELECTOR_FILTER];
  // The text comes wrapped in a descriptor, which differs by client.
  return filter == null ? undefined : String((filter as { value?: string }).value);
}

function epochOf(sender: Sender): bigint | undefined {
  const epoch = (sender.properties as Record<string, unknown> | undefined)?.[EPOCH_PROPERTY];
  if (epoch == null) return undefined;
  if (typeof epoch === "number" && Number.isInteger(epoch)) return BigInt(epoch);
  // rhea leaves a long as bytes when a number cannot hold it.
  if (Buffer.isBuffer(epoch) && epoch.length === 8) return epoch.readBigInt64BE();
  throw new AmqpError("com.microsoft:argument-error", "The epoch must be a long.");
}
