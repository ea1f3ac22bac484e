import type { StandardSchemaV1 } from "@standard-schema/spec";
import { invalidPipeline } from "../errors.js";
import { type BodyOptions, createBodyReader, expandBody } from "../formats/body.js";
import { READING_OPTIONS } from "../formats/body-options.js";
import { createTimeReader, type TimeOptions } from "../formats/time/reader.js";
import { DEFAULT_HUB_CONNECTION } from "../ports/services.js";
import { type Duration, durationMs } from "../options/duration.js";
import { type Decimal, isDecimal } from "../values/decimal.js";
import type { EventOrigin } from "../values/metadata.js";
import {
  checkChoice,
  checkFlag,
  checkFunction,
  checkName,
  checkOptionNames,
  checkSyncFunction,
} from "../options/checks.js";
import type { SourceSettings } from "./nodes.js";
import { fetchGroupOf } from "./options.js";

type Decoded<T> = readonly T[] | T;

export interface SourceOptions<T> extends BodyOptions {
  /** Any Standard Schema, such as zod's or valibot's. A record that fails it is a dead letter. */
  readonly schema?: StandardSchemaV1<unknown, T>;
  /** Replaces `format`. Gets the body, gunzipped if need be; an array gives several records. */
  readonly decode?: (body: Uint8Array, origin: EventOrigin) => Decoded<T> | Promise<Decoded<T>>;
  /** Turns header values from Kafka producers, which arrive as bytes, into text. */
  readonly kafkaHeaders?: boolean;

  /**
   * Gives a Date, an epoch number or text. Default: the time at which the hub took the event or,
   * under format "debezium", at which the database made the change.
   */
  readonly eventTime?: (
    event: T,
    origin: EventOrigin,
  ) => Date | number | bigint | Decimal | string | null | undefined;
  /** For time text that is ambiguous without it, such as "dd/MM/yyyy HH:mm:ss". */
  readonly timeFormat?: TimeOptions["timeFormat"];
  /** The zone of time text that names none. Default UTC. */
  readonly timeZone?: string;
  /** How far out of order a partition's events may come without being late. Default 0. */
  readonly watermarkDelay?: Duration;
  /** An event dated further than this after its enqueued time is a dead letter. Default "5m". */
  readonly maxEarly?: Duration;
  /** After this long without events, a drained partition holds no window open. Default "1m". */
  readonly idleTimeout?: Duration | "never";

  /** Where a new pipeline starts. Default "earliest". It has no effect on one that has run. */
  readonly start?: "earliest" | "latest" | Date;
  /** The setting that names the hub's namespace. Default "EventHubConnection". */
  readonly connection?: string;
  /** The trigger's consumer group, which nothing else may read. Default "$Default". */
  readonly consumerGroup?: string;
  /** The group for fetching skipped events. Default "onceflow"; `false` on the Basic tier. */
  readonly fetchConsumerGroup?: string | false;
  /** New partitions move keys, so `partitioned: true` steps halt unless this is "continue". */
  readonly onPartitionsAdded?: "halt" | "continue";
}

const OPTION_NAMES = [
  ...["schema", "decode", "kafkaHeaders", ...READING_OPTIONS],
  ...["maxBodyBytes", "maxExpandedBytes", "maxDepth", "maxRecords"],
  ...["eventTime", "timeFormat", "timeZone", "watermarkDelay", "maxEarly", "idleTimeout"],
  ...["start", "connection", "consumerGroup", "fetchConsumerGroup", "onPartitionsAdded"],
];

export function sourceSettingsOf(hub: string, options: SourceOptions<unknown>): SourceSettings {
  const where = `eventHub("${checkName(hub, "hub", "eventHub")}")`;
  const at = (option: string): string => `${where}, ${option}`;
  checkOptionNames(options, OPTION_NAMES, where);
  const { schema, decode, eventTime, idleTimeout = "1m" } = options;
  if (schema !== undefined && typeof schema?.["~standard"]?.validate !== "function") {
    throw invalidPipeline(at("schema"), "give a Standard Schema, such as zod's or valibot's.");
  }
  if (decode !== undefined) checkFunction(decode, at("decode"));
  for (const name of READING_OPTIONS) {
    if (decode === undefined || options[name] === undefined) continue;
    throw invalidPipeline(where, `decode replaces ${name}. Give only one of them.`);
  }
  for (const name of ["timeFormat", "timeZone"] as const) {
    if (eventTime !== undefined || options[name] === undefined) continue;
    throw invalidPipeline(where, `without eventTime, ${name} has no time to read. Give both.`);
  }
  const consumerGroup = options.consumerGroup ?? "$Default";
  const fetchConsumerGroup = fetchGroupOf(options.fetchConsumerGroup, at("fetchConsumerGroup"));
  checkName(consumerGroup, "consumer group", at("consumerGroup"));
  if (consumerGroup.toLowerCase() === fetchConsumerGroup?.toLowerCase()) {
    throw invalidPipeline(
      where,
      `the trigger locks other readers out of "${consumerGroup}". Give fetchConsumerGroup another name.`,
    );
  }
  const connection = options.connection ?? DEFAULT_HUB_CONNECTION;
  return {
    hub,
    connection: checkName(connection, "setting", at("connection")),
    consumerGroup,
    fetchConsumerGroup,
    format: decode ? "custom" : bodyKindOf(options),
    readBody: createBodyReader(options, where),
    decode: decode && ((body, origin) => decode(expandBody(body, options), origin)),
    schema,
    kafkaHeaders: checkFlag(options.kafkaHeaders, `${where}, kafkaHeaders`),
    eventTime: eventTimeOf(options, at("eventTime")),
    readTime: createTimeReader(options, where),
    watermarkDelayMs: durationMs(options.watermarkDelay ?? 0, at("watermarkDelay")),
    maxEarlyMs: durationMs(options.maxEarly ?? "5m", at("maxEarly")),
    idleTimeoutMs:
      idleTimeout === "never" ? Infinity : durationMs(idleTimeout, at("idleTimeout"), 1),
    start: startOf(options.start ?? "earliest", at("start")),
    onPartitionsAdded: checkChoice(
      options.onPartitionsAdded,
      ["halt", "continue"],
      at("onPartitionsAdded"),
    ),
  };
}

/** Under `decimals`, an epoch time may have become a Decimal along with the amounts. */
function eventTimeOf(
  { eventTime, decimals }: SourceOptions<unknown>,
  where: string,
): SourceSettings["eventTime"] {
  if (eventTime === undefined) return undefined;
  checkSyncFunction(eventTime, where);
  if (!decimals) return eventTime;
  return (event, origin) => {
    const time = eventTime(event, origin);
    return isDecimal(time) ? time.toString() : time;
  };
}

function bodyKindOf({ format = "json" }: BodyOptions): SourceSettings["format"] {
  return format === "debezium" ? "json" : format === "avro" ? "binary" : format;
}

function startOf(start: unknown, where: string): SourceSettings["start"] {
  if (start === "earliest" || start === "latest") return start;
  if (start instanceof Date && !Number.isNaN(start.getTime())) return start.getTime();
  throw invalidPipeline(where, 'use "earliest", "latest" or a valid Date.');
}
