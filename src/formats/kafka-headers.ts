import { isUtf8 } from "node:buffer";
import type { Properties } from "../ports/hub.js";

/** Binary numbers are often valid UTF-8, but nearly always hold a control character. */
const CONTROL_CHARACTER = /[^\P{Cc}\t\n\r]/u;

/**
 * A Kafka producer's header values are bytes, which reach us as base64. Those that hold UTF-8 text
 * become that text. Every other value stays as it is.
 */
export function readKafkaHeaders(properties: Properties): Properties {
  return Object.fromEntries(
    Object.entries(properties).map(([name, value]) => [name, readable(value)]),
  );
}

/** The key that a Kafka producer gave the event, read as a header's value is. */
export function kafkaKeyIn(systemProperties: Properties | undefined): string | undefined {
  const key = readable(systemProperties?.["x-opt-kafka-key"]);
  return typeof key === "string" ? key : undefined;
}

function readable(value: unknown): unknown {
  if (typeof value !== "string") return value;
  const bytes = Buffer.from(value, "base64");
  // Node skips whatever is not base64, so only the round trip shows that all of it was.
  if (bytes.toString("base64") !== value || !isUtf8(bytes)) return value;
  const text = bytes.toString();
  return CONTROL_CHARACTER.test(text) ? value : text;
}
