import { AmqpError } from "./amqp-error.js";
import type { PartitionStore } from "./partition-store.js";

/** The JavaScript client quotes the value, and the .NET client does not. */
const SELECTOR =
  /^amqp\.annotation\.x-opt-(offset|sequence-number|enqueued-time) *(>=?) *'?(@latest|-?\d+)'?$/;

export interface StartPosition {
  readonly sequenceNumber: number;
  /** A time still to come also passes over the events that arrive before it. */
  readonly notBeforeMs: number;
}

export function startPosition(selector: string | undefined, store: PartitionStore): StartPosition {
  if (selector === undefined) return { sequenceNumber: 0, notBeforeMs: 0 };
  const [, field, comparison, text] = SELECTOR.exec(selector) ?? [];
  if (field === undefined) {
    throw new AmqpError("com.microsoft:argument-error", "The start position is not understood.");
  }
  if (text === "@latest") return { sequenceNumber: store.last.sequenceNumber + 1, notBeforeMs: 0 };
  const lowest = Number(text) + (comparison === ">" ? 1 : 0);
  if (field === "enqueued-time") {
    const sequenceNumber = store.seek((event) => event.enqueuedAtMs >= lowest);
    return { sequenceNumber, notBeforeMs: lowest };
  }
  const key = field === "offset" ? "offset" : "sequenceNumber";
  if (Number(text) > store.last[key]) {
    const label = field.replace("-", " ");
    throw new AmqpError(
      "com.microsoft:argument-error",
      `The supplied ${label} '${text}' is invalid. The last ${label} is '${store.last[key]}'.`,
    );
  }
  return { sequenceNumber: store.seek((event) => event[key] >= lowest), notBeforeMs: 0 };
}
