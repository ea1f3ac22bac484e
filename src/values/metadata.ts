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
  /** Names start in lower case and bytes are base64 text, as the Functions host delivers them. */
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
