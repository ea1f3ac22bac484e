import type { Properties } from "../ports/hub.js";

/** The hub event that a record came from. */
export interface EventOrigin {
  /** The hub's name. For a row made by a stateful step's timer or window, the stage's name. */
  readonly source: string;
  readonly partition: string;
  /** -1 for a row that no single event made, such as a window's. */
  readonly sequenceNumber: number;
  readonly enqueuedTime: Date;
  readonly partitionKey: string | undefined;
  /** The key that a Kafka producer gave the event: its text if it is UTF-8 text, and else base64. */
  readonly kafkaKey?: string;
  /**
   * Names are listed with a lower-case first letter and bytes are base64 text, as the Functions host
   * delivers them. `MessageType` finds the same value as `messageType`.
   */
  readonly properties: Properties;
  /** Such as `iothub-connection-device-id`. */
  readonly systemProperties: Properties;
}

/** The second argument of a step's callback. */
export interface EventMetadata extends EventOrigin {
  /** The record's identity: unique in the pipeline, and the same however often it is delivered. */
  readonly uid: string;
  readonly eventTime: Date;
  /** Set if a change feed said that this row was deleted. */
  readonly isDelete?: boolean;
}
