import {
  type CheckpointStore,
  EventHubConsumerClient,
  type EventHubConsumerClientOptions,
  EventHubProducerClient,
  parseEventHubConnectionString,
  RetryMode,
  type RetryOptions,
  type TokenCredential,
} from "@azure/event-hubs";
import { OnceflowError } from "../errors.js";

export type HubConnection =
  | { readonly connectionString: string }
  | { readonly fullyQualifiedNamespace: string; readonly credential: TokenCredential };

/**
 * The SDK's default waits 30 s between tries, and with no retries a subscriber to a hub that is
 * down spins. These wait about 0.2, 0.6 and 1.4 s. Each client gets a copy, which the SDK changes.
 */
function retryOptions(): RetryOptions {
  return {
    mode: RetryMode.Exponential,
    maxRetries: 3,
    retryDelayInMs: 200,
    maxRetryDelayInMs: 2000,
    // A request under way when its connection drops fails only after this long.
    timeoutInMs: 10_000,
  };
}

export function createConsumer(
  connection: HubConnection,
  hub: string,
  consumerGroup: string,
  checkpointStore?: CheckpointStore,
  options?: EventHubConsumerClientOptions,
): EventHubConsumerClient {
  const name = resolveHubName(connection, hub);
  const all = { ...options, retryOptions: { ...retryOptions(), ...options?.retryOptions } };
  // The SDK tells its overloads apart by position, so a missing store cannot be passed as undefined.
  if ("connectionString" in connection) {
    const text = connection.connectionString;
    return checkpointStore
      ? new EventHubConsumerClient(consumerGroup, text, name, checkpointStore, all)
      : new EventHubConsumerClient(consumerGroup, text, name, all);
  }
  const { fullyQualifiedNamespace: host, credential } = connection;
  return checkpointStore
    ? new EventHubConsumerClient(consumerGroup, host, name, credential, checkpointStore, all)
    : new EventHubConsumerClient(consumerGroup, host, name, credential, all);
}

export function createProducer(connection: HubConnection, hub: string): EventHubProducerClient {
  const name = resolveHubName(connection, hub);
  const options = { retryOptions: retryOptions() };
  if ("connectionString" in connection) {
    return new EventHubProducerClient(connection.connectionString, name, options);
  }
  const { fullyQualifiedNamespace, credential } = connection;
  return new EventHubProducerClient(fullyQualifiedNamespace, name, credential, options);
}

/**
 * A connection string's `EntityPath` overrides the hub's name, as it does for the trigger. Given a
 * different name or none, the SDK would throw an error that quotes the string, key and all.
 */
export function resolveHubName(connection: HubConnection, hub: string): string {
  const name = ("connectionString" in connection && entityPath(connection, hub)) || hub;
  if (name) return name;
  throw new OnceflowError("INVALID_SETTING", "an event hub's name is empty. Give it a name.");
}

function entityPath(connection: { connectionString: string }, hub: string): string | undefined {
  try {
    const parsed = parseEventHubConnectionString(connection.connectionString);
    const hasKey = parsed.sharedAccessKey ?? parsed.sharedAccessSignature;
    if (parsed.fullyQualifiedNamespace && hasKey) return parsed.eventHubName;
  } catch {
    // The error below covers every case, and is sure not to quote the string.
  }
  throw new OnceflowError(
    "INVALID_SETTING",
    `the connection string for event hub "${hub}" is not valid. It should look like ` +
      "Endpoint=sb://<namespace>/;SharedAccessKeyName=<name>;SharedAccessKey=<key>.",
  );
}
