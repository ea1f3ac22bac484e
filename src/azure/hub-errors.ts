import { hasCode, messageOf, OnceflowError } from "../errors.js";

/** Turns an error from the Event Hubs SDK into one that names the hub and the remedy. */
export function explainFailure(error: unknown, hubName: string): Error {
  if (hasCode(error)) return error;
  // After retries the SDK throws them all, in an error that has no message of its own.
  if (error instanceof AggregateError && error.errors.length > 0) {
    return explainFailure(error.errors.at(-1), hubName);
  }
  const hub = `event hub "${hubName}"`;
  const options = { cause: error };
  switch (codeOf(error)) {
    case "MessagingEntityNotFoundError":
      return new OnceflowError(
        "HUB_NOT_FOUND",
        `there is no ${hub}. Create it, or correct its name or its connection setting.`,
        options,
      );
    case "ArgumentOutOfRangeError":
      return new OnceflowError("INVALID_INPUT", `${hub}: ${messageOf(error)}`, options);
    case "UnauthorizedError":
      return new OnceflowError(
        "INVALID_SETTING",
        `${hub} refused access. Check the key, or give the app's identity the role ` +
          "Azure Event Hubs Data Receiver to read, or Data Sender to send.",
        options,
      );
    default:
      return new Error(`a request to ${hub} failed: ${messageOf(error)}`, options);
  }
}

/** Refines what `explainFailure` gave for a read of a hub that is known to exist. */
export function explainReadFailure(error: unknown, hubName: string, group: string): unknown {
  const { cause } = error as Error;
  const hub = `event hub "${hubName}"`;
  switch (codeOf(cause)) {
    case "MessagingEntityNotFoundError":
      return new OnceflowError(
        "NO_FETCH_GROUP",
        `${hub} has no consumer group "${group}", which onceflow needs to fetch events that the ` +
          "trigger did not bring. Create that group; it needs the Standard tier or above.",
        { cause },
      );
    case "ReceiverDisconnectedError":
      return new OnceflowError(
        "INVALID_SETTING",
        `a trigger or event processor holds consumer group "${group}" of ${hub}. ` +
          "Give onceflow a group of its own to fetch with.",
        { cause },
      );
    // The service refuses a start past the end, where the port promises that no event comes.
    case "ArgumentError":
      return new OnceflowError("TIMED_OUT", `${hub} has no such event: ${messageOf(cause)}`, {
        cause,
      });
    default:
      return error;
  }
}

function codeOf(error: unknown): unknown {
  return (error as { code?: unknown } | null | undefined)?.code;
}
