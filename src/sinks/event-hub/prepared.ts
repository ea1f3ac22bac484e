import { messageOf } from "../../errors.js";
import { notPromise } from "../../operators/stateless/transform.js";
import type { OutgoingEvent } from "../../ports/hub.js";
import { eventBytes, MAX_REQUEST_BYTES } from "../../ports/hub-runs.js";
import type { PreparingBatch, SinkRow } from "../../ports/sink.js";
import { isDecimal } from "../../values/decimal.js";
import { describeType } from "../../values/describe.js";
import { keyIdOf, keyOf } from "../../values/key.js";
import { stampProperties } from "../../values/origin-stamp.js";
import { partitionForKey } from "../../values/partition-hash.js";
import { toPlainJson } from "../../values/plain-json.js";
import { changeOf, orBareDelete, resultIdOf, withMovesAsDeletes } from "../changes.js";
import { fieldsOf } from "../fields.js";
import { partitionKeyText } from "./partition-key.js";

export const FORMAT = 1;

type SentProperties = NonNullable<OutgoingEvent["properties"]>;

export interface PreparedEvent extends OutgoingEvent {
  readonly uid: string;
}

export interface PreparedEvents {
  readonly format: number;
  readonly sends: readonly (readonly [partition: string, events: readonly PreparedEvent[]])[];
}

export interface Callbacks<T> {
  readonly partitionKey: ((row: T) => unknown) | undefined;
  readonly properties: ((row: T) => unknown) | undefined;
}

/** A resend must reach the same partition, whose reader holds the mark that drops it. */
export function prepareEvents<T>(
  rows: readonly SinkRow<T>[],
  batch: PreparingBatch<T>,
  partitions: readonly string[],
  callbacks: Callbacks<T>,
  areChanges: boolean,
): PreparedEvents | undefined {
  // A shard's rows stay together by default, and so keep their order for the next pipeline.
  const ownIndex = /^\d+$/.test(batch.partition)
    ? Number(batch.partition) % partitions.length
    : partitionForKey(batch.partition, partitions.length);
  const sends = new Map<string, PreparedEvent[]>();
  const keyOf = ({ value }: SinkRow<T>): string | undefined =>
    call("partitionKey", callbacks.partitionKey, value, keyText);
  // Whoever reads a row's old key must hear that it has left.
  const sent = areChanges ? withMovesAsDeletes(rows, (row) => keyOf(row) ?? "") : rows;
  sent.forEach((row, index) => {
    try {
      const key = keyOf(row);
      const marks = {
        ...stampProperties(batch, index),
        ...(areChanges && { "onceflow-change": changeOf(row), "onceflow-id": resultIdOf(row) }),
      };
      const event = orBareDelete(
        row,
        () =>
          eventOf(row, {
            ...call("properties", callbacks.properties, row.value, propertiesOf),
            ...marks,
          }),
        () => eventOf({ ...row, value: null }, marks),
      );
      const at = key === undefined ? ownIndex : partitionForKey(key, partitions.length);
      const partition = partitions[at] as string;
      if (!sends.has(partition)) sends.set(partition, []);
      sends.get(partition)?.push(event);
    } catch (error) {
      batch.refuse(row, messageOf(error));
    }
  });
  return sends.size === 0 ? undefined : { format: FORMAT, sends: [...sends] };
}

function eventOf({ uid, value }: SinkRow<unknown>, properties: SentProperties): PreparedEvent {
  const body = value instanceof Uint8Array ? value : Buffer.from(toPlainJson(value));
  const bytes = eventBytes({ body, properties });
  if (bytes <= MAX_REQUEST_BYTES) return { uid, body, properties };
  throw new Error(
    `the event takes ${bytes} bytes, and a hub takes ${MAX_REQUEST_BYTES}. Trim the row with map`,
  );
}

function call<T, R>(
  option: string,
  callback: ((row: T) => unknown) | undefined,
  row: T,
  read: (result: unknown) => R,
): R | undefined {
  try {
    return callback && read(notPromise(callback(row)));
  } catch (error) {
    throw new Error(`${option} failed: ${messageOf(error)}`, { cause: error });
  }
}

function keyText(key: unknown): string {
  // This refuses what `keyBy` would refuse, and gives equal decimals one spelling.
  return partitionKeyText(keyOf(keyIdOf(key)));
}

function propertiesOf(given: unknown): SentProperties {
  const fields = given === undefined ? [] : fieldsOf(given);
  if (!fields) throw new Error(`it gave ${describeType(given)}, not an object`);
  // Properties that are passed on from an earlier pipeline hold that pipeline's stamp.
  const kept = fields.filter(([name, value]) => value != null && !/^onceflow-/i.test(name));
  return Object.fromEntries(kept.map(([name, value]) => [name, propertyOf(name, value)]));
}

function propertyOf(name: string, value: unknown): SentProperties[string] {
  if (typeof value === "string" || typeof value === "number") return value;
  if (typeof value === "boolean" || value instanceof Uint8Array) return value;
  // As a number, a bigint or a Decimal would lose digits in the reader's trigger.
  if (typeof value === "bigint" || isDecimal(value) || value instanceof Date)
    return partitionKeyText(value);
  throw new Error(
    `${JSON.stringify(name)} is ${describeType(value)}. Use text, a number, a boolean or bytes`,
  );
}
