/** The error conditions that the Azure clients know. */
type Condition =
  | "amqp:not-found"
  | "amqp:not-implemented"
  | "amqp:decode-error"
  | "amqp:internal-error"
  | "amqp:resource-limit-exceeded"
  | "amqp:link:stolen"
  | "amqp:link:message-size-exceeded"
  | "com.microsoft:argument-error"
  | "com.microsoft:argument-out-of-range";

/** A refusal that is sent to the client. Any other error ends its connection. */
export class AmqpError extends Error {
  constructor(
    readonly condition: Condition,
    description: string,
  ) {
    super(description);
  }

  toFields(): { condition: string; description: string } {
    return { condition: this.condition, description: this.message };
  }
}

/** Both clients look for these very words, and without them report a network fault. */
export function entityNotFound(entity: string): AmqpError {
  return new AmqpError("amqp:not-found", `The messaging entity '${entity}' could not be found.`);
}
