import { types } from "node:util";
import type { ReceivedEventData } from "@azure/event-hubs";
import type { HubEvent } from "../ports/hub.js";
import { toPlainJson } from "../values/plain-json.js";
import { canonicalProperties, canonicalSystemProperties } from "../values/properties.js";

const TICKS_PER_SECOND = 10_000_000n;
/** .NET counts ticks from the year 1. */
const SECONDS_BEFORE_1970 = 62_135_596_800n;

/**
 * An event as the trigger would have given it. Subscribe with `skipParsingBodyAsJson: true`, or the
 * SDK rounds the large numbers in JSON bodies.
 */
export function toHubEvent(received: ReceivedEventData): HubEvent {
  // The SDK's own `properties` have had their dates turned into numbers.
  const raw = received.getRawAmqpMessage();
  const system = { ...received.systemProperties, ...raw.messageAnnotations };
  return {
    sequenceNumber: received.sequenceNumber,
    enqueuedAtMs: received.enqueuedTimeUtc.getTime(),
    body: bodyBytes(raw.body),
    partitionKey: received.partitionKey ?? undefined,
    properties: canonicalProperties(restoreTypes(raw.applicationProperties)),
    systemProperties: canonicalSystemProperties(restoreTypes({ ...system, ...idsOf(received) })),
  };
}

/** In `systemProperties`, the SDK has taken these apart byte by byte if they were not text. */
function idsOf(received: ReceivedEventData): Record<string, unknown> {
  const { messageId, correlationId, systemProperties } = received;
  const userId = systemProperties?.userId as Record<number, number> | undefined;
  return {
    ...(messageId != null && { messageId }),
    ...(correlationId != null && { correlationId }),
    ...(userId != null && { userId: Uint8Array.from(Object.values(userId)) }),
  };
}

/** Data sections are joined. An AMQP value gives its bytes, its text, or else its JSON. */
function bodyBytes(body: unknown): Uint8Array {
  if (body == null) return Buffer.alloc(0);
  if (types.isUint8Array(body)) return body;
  if (typeof body === "string") return Buffer.from(body);
  if (!isSection(body)) return Buffer.from(toPlainJson(body));
  if (body.typecode !== 0x75) return Buffer.from(toPlainJson(body.content));
  const { content } = body;
  return Array.isArray(content) ? Buffer.concat(content.map(bodyBytes)) : bodyBytes(content);
}

/** A producer's map could have the same fields, but not the method. */
function isSection(body: unknown): body is { typecode: number; content: unknown } {
  return typeof (body as { collect_sections?: unknown }).collect_sections === "function";
}

function restoreTypes(fields: Record<string, unknown> | undefined): unknown {
  if (!fields) return undefined;
  return Object.fromEntries(Object.entries(fields).map(([name, v]) => [name, restoreType(v)]));
}

function restoreType(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (types.isUint8Array(value)) return restoreFromBytes(value);
  if (typeof (value as { toRheaTyped?: unknown }).toRheaTyped !== "function") return value;
  // .NET sends a Uri, a DateTimeOffset and a TimeSpan as values with a descriptor.
  const described = value as { descriptor?: { value: unknown }; value: unknown };
  const inner = restoreType(described.value);
  if (typeof inner !== "bigint" && !Number.isInteger(inner)) return inner;
  const ticks = BigInt(inner as number | bigint);
  if (described.descriptor?.value === "com.microsoft:datetime-offset") return instantText(ticks);
  return described.descriptor?.value === "com.microsoft:timespan" ? spanText(ticks) : inner;
}

/**
 * The SDK gives binary, a uuid and a long beyond 2^53 all as bytes, where the trigger tells them
 * apart. Those bytes are a view of the message as it came, so the byte before them is still there:
 * the type code of a uuid or long, or the size of a binary, which is never one of these codes.
 */
function restoreFromBytes(bytes: Uint8Array): unknown {
  if (bytes.byteOffset === 0 || (bytes.length !== 8 && bytes.length !== 16)) return bytes;
  const encoded = Buffer.from(bytes.buffer, bytes.byteOffset - 1, bytes.length + 1);
  if (bytes.length === 8 && encoded[0] === 0x80) return encoded.readBigUInt64BE(1);
  if (bytes.length === 8 && encoded[0] === 0x81) return encoded.readBigInt64BE(1);
  if (bytes.length === 8 || encoded[0] !== 0x98) return bytes;
  return encoded.toString("hex", 1).replace(/^(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
}

function instantText(ticks: bigint): string {
  const time = new Date(Number(ticks / TICKS_PER_SECOND - SECONDS_BEFORE_1970) * 1000);
  const fraction = fractionText(ticks).replace(/\.?0*$/, "");
  return `${time.toISOString().slice(0, -5)}${fraction}+00:00`;
}

function spanText(ticks: bigint): string {
  if (ticks < 0n) return `-${spanText(-ticks)}`;
  const seconds = Number(ticks / TICKS_PER_SECOND);
  const days = Math.floor(seconds / 86_400);
  const clock = new Date((seconds % 86_400) * 1000).toISOString().slice(11, 19);
  const fraction = ticks % TICKS_PER_SECOND === 0n ? "" : fractionText(ticks);
  return `${days > 0 ? `${days}.` : ""}${clock}${fraction}`;
}

function fractionText(ticks: bigint): string {
  return `.${String(ticks % TICKS_PER_SECOND).padStart(7, "0")}`;
}
