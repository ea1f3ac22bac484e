import { types } from "node:util";
import type { Properties } from "../ports/hub.js";
import { memo } from "../speed/memo.js";
import { asBuffer } from "./storable.js";

// An event must look the same whether the trigger delivered it or we fetched it. The Functions host
// writes properties as .NET JSON, and the Node library then lower-cases the first letter of every
// name. Neither can be undone, so properties that come any other way are given that form too.

/** Values nested deeper than this become null. AMQP allows applications no nesting at all. */
const MAX_DEPTH = 32;

/**
 * System properties that are left out, since an event has fields for them. Each is listed as AMQP
 * spells it (`x-opt-`) and as the trigger does.
 */
const STANDARD_ANNOTATIONS = new Set([
  "x-opt-sequence-number",
  "x-opt-offset",
  "x-opt-enqueued-time",
  "x-opt-partition-key",
  "sequenceNumber",
  "offset",
  "offsetString",
  "enqueuedTimeUtc",
  "partitionKey",
]);

/** AMQP's standard message fields, from the JavaScript SDK's spelling to the trigger's. */
const MESSAGE_FIELDS = new Map([
  ["messageId", "message-id"],
  ["userId", "user-id"],
  ["replyTo", "reply-to"],
  ["correlationId", "correlation-id"],
  ["contentType", "content-type"],
  ["contentEncoding", "content-encoding"],
  ["absoluteExpiryTime", "absolute-expiry-time"],
  ["creationTime", "creation-time"],
  ["groupId", "group-id"],
  ["groupSequence", "group-sequence"],
  ["replyToGroupId", "reply-to-group-id"],
]);

/** The SDK gives these times as numbers. The trigger gives text, ending as shown. */
const TIME_ZONES = new Map([
  ["absolute-expiry-time", "+00:00"],
  ["creation-time", "+00:00"],
  ["iothub-enqueuedtime", "Z"],
]);

/**
 * An event's application properties as the trigger would give them, or undefined if there are none.
 */
export function canonicalProperties(raw: unknown): Properties | undefined {
  if (!isObject(raw)) return undefined;
  const properties = canonicalFields(raw, 0);
  return Object.keys(properties).length > 0 ? properties : undefined;
}

/** The same for system properties, less those that an event has fields for. */
export function canonicalSystemProperties(raw: unknown): Properties | undefined {
  if (!isObject(raw)) return undefined;
  let properties: Record<string, unknown> | undefined;
  for (const rawName of Object.keys(raw)) {
    const lowered = lowerFirst(rawName);
    if (STANDARD_ANNOTATIONS.has(lowered) || lowered === "__proto__") continue;
    const name = MESSAGE_FIELDS.get(lowered) ?? lowered;
    (properties ??= {})[name] = canonicalSystemValue(name, raw[rawName]);
  }
  return properties;
}

/** Names that the services, AMQP and onceflow give, which are always sent in lower case. */
const LOWER_CASE_NAME = /^(?:x-opt-|iothub-|onceflow-)/;
const MESSAGE_FIELD_NAMES = new Set(MESSAGE_FIELDS.values());

/** The other name that could have become this one, or else the name itself. */
const sentNameOf = memo((name: string) => {
  if (LOWER_CASE_NAME.test(name) || MESSAGE_FIELD_NAMES.has(name)) return name;
  const sent = upperFirst(name);
  return lowerFirst(sent) === name ? sent : name;
});

/**
 * Lets each name be found with a capital first letter too, since it may have been sent that way.
 * The second names are hidden from listings and copies, so nothing that is stored or passed on
 * changes. They are added in place: a proxy could not be cloned, and a copy would cost each call.
 */
export function withSentNames(properties: Properties): Properties {
  addSentNames(properties);
  return properties;
}

function addSentNames(value: unknown): void {
  if (Array.isArray(value)) return value.forEach(addSentNames);
  if (!isObject(value)) return;
  for (const name of Object.keys(value)) {
    addSentNames(value[name]);
    const sent = sentNameOf(name);
    if (Object.hasOwn(value, sent)) continue;
    Reflect.defineProperty(value, sent, { value: value[name], writable: true, configurable: true });
  }
}

function canonicalSystemValue(name: string, value: unknown): unknown {
  const zone = TIME_ZONES.get(name);
  const isNumber = typeof value === "number" || typeof value === "bigint";
  if (zone && (isNumber || types.isDate(value))) return timeText(new Date(Number(value)), zone);
  if (isNumber && (name === "message-id" || name === "correlation-id")) return String(value);
  return canonicalValue(value, 1);
}

function canonicalFields(raw: Record<string, unknown>, depth: number): Record<string, unknown> {
  const fields: Record<string, unknown> = {};
  for (const name of Object.keys(raw)) {
    // Both the trigger and the SDK lose this name, and assigning it would change the prototype.
    if (name !== "__proto__") fields[lowerFirst(name)] = canonicalValue(raw[name], depth + 1);
  }
  return fields;
}

function canonicalValue(value: unknown, depth: number): unknown {
  if (typeof value === "string" || typeof value === "boolean") return value;
  // Adding zero turns -0, which JSON does not keep, into 0.
  if (typeof value === "number") return Number.isFinite(value) ? value + 0 : String(value);
  // The trigger's 64-bit integers reach us already rounded by JSON.parse, so round these too.
  if (typeof value === "bigint") return Number(value);
  if (types.isUint8Array(value)) return asBuffer(value).toString("base64");
  if (types.isDate(value)) return timeText(value, "Z");
  if (depth > MAX_DEPTH) return null;
  if (Array.isArray(value)) return Array.from(value, (item) => canonicalValue(item, depth + 1));
  return isObject(value) ? canonicalFields(value, depth) : null;
}

/** .NET trims a fraction's trailing zeros. */
function timeText(time: Date, zone: string): string | null {
  return Number.isNaN(time.getTime()) ? null : time.toISOString().replace(/\.?0{0,3}Z$/, zone);
}

function lowerFirst(name: string): string {
  return name.charAt(0).toLowerCase() + name.slice(1);
}

/** The lower case of a dotted capital I is two characters. */
function upperFirst(name: string): string {
  if (name.startsWith("i\u0307")) return `\u0130${name.slice(2)}`;
  return name.charAt(0).toUpperCase() + name.slice(1);
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}
