import rhea, { type EventContext, type Message, type Receiver, type Sender } from "rhea";
import { AmqpError } from "./amqp-error.js";
import { type HostedHub, type Namespace, requirePartition } from "./namespace.js";
import type { PartitionStore } from "./partition-store.js";
import type { Peer } from "./peer.js";
import { parseMessage } from "./raw-message.js";

// The .NET client casts each field of a reply, so every number's AMQP type is spelled out.
const { types } = rhea;
const STRING_TYPE_CODE = 0xb1;

interface Reply {
  readonly status: number;
  readonly body?: unknown;
  readonly error?: AmqpError;
}

/** `$cbs` takes tokens, and `$management` describes hubs and partitions. */
export function isRequestNode(address: string): boolean {
  return address === "$cbs" || address === "$management";
}

export function serveRequests(peer: Peer, receiver: Receiver, namespace: Namespace): void {
  receiver.on("message", ({ message, delivery }: EventContext) => {
    peer.defer(() => {
      const bytes = message as unknown as Buffer;
      parseMessage(bytes);
      const request = rhea.message.decode(bytes) as unknown as Message;
      delivery?.accept();
      const { status, body, error } = answer(request.application_properties ?? {}, namespace);
      replyLink(peer, request.reply_to)?.send({
        correlation_id: request.message_id,
        application_properties: {
          "status-code": types.wrap_int(status),
          "status-description": error?.message ?? "OK",
          ...(error && { "error-condition": types.wrap_symbol(error.condition) }),
        },
        body,
      });
    });
  });
}

/** The fields that describe a partition's end, in a reply or beside an event. */
export function lastEnqueuedFields({ last }: PartitionStore): Record<string, unknown> {
  return {
    last_enqueued_sequence_number: types.wrap_long(last.sequenceNumber),
    last_enqueued_offset: String(last.offset),
    last_enqueued_time_utc: new Date(last.enqueuedAtMs),
  };
}

/** The JavaScript client names its `$cbs` reply link; otherwise clients give the link's target. */
function replyLink(peer: Peer, replyTo: string | undefined): Sender | undefined {
  return peer.connection.find_sender(
    (link: Sender) =>
      link.is_open() &&
      isRequestNode(link.source?.address ?? "") &&
      (link.name === replyTo || link.target?.address === replyTo),
  );
}

function answer(request: Record<string, unknown>, namespace: Namespace): Reply {
  const { operation, type } = request;
  const name = String(request.name);
  try {
    if (operation === "put-token") {
      // Any token will do. Like the service, we already say here that a hub does not exist.
      const hubName = /^\w+:\/\/[^/]*\/([^/$][^/]*)/.exec(name)?.[1];
      if (hubName !== undefined) namespace.require(hubName);
      return { status: 202 };
    }
    if (operation === "READ" && type === "com.microsoft:eventhub") {
      return { status: 200, body: describeHub(namespace.require(name)) };
    }
    if (operation === "READ" && type === "com.microsoft:partition") {
      const hub = namespace.require(name);
      return { status: 200, body: describePartition(hub, String(request.partition)) };
    }
    throw new AmqpError("amqp:not-implemented", "The local hub does not serve this request.");
  } catch (error) {
    if (!(error instanceof AmqpError)) throw error;
    return { status: error.condition === "amqp:not-found" ? 404 : 400, error };
  }
}

function describeHub(hub: HostedHub): unknown {
  const ids = hub.partitions.map((_, index) => String(index));
  return {
    name: hub.name,
    created_at: new Date(hub.createdAtMs),
    partition_count: types.wrap_int(ids.length),
    partition_ids: types.wrap_array(ids, STRING_TYPE_CODE, undefined),
  };
}

function describePartition(hub: HostedHub, id: string): unknown {
  const partition = requirePartition(hub, id);
  partition.applyRetention();
  const { firstSequenceNumber, last } = partition;
  return {
    name: hub.name,
    partition: id,
    begin_sequence_number: types.wrap_long(Math.min(firstSequenceNumber, last.sequenceNumber)),
    is_partition_empty: firstSequenceNumber > last.sequenceNumber,
    ...lastEnqueuedFields(partition),
  };
}
