import type { StandardSchemaV1 } from "@standard-schema/spec";
import { withTimeLimit } from "../../async/time-limit.js";
import { isPermanent, messageOf, Refusal } from "../../errors.js";
import type { Change } from "../../formats/debezium/changes.js";
import { readKafkaHeaders } from "../../formats/kafka-headers.js";
import type { SourceSettings } from "../../pipeline/nodes.js";
import type { HubEvent } from "../../ports/hub.js";
import type { Evaluation } from "../runtime/evaluation.js";
import { describeOrigin, HubOrigin, type Item, type Origin, uidOfEvent } from "../runtime/item.js";
import { ChangeStamper } from "./source-changes.js";
import { type Stamper, stamperFor } from "./source-time.js";
import { throwIfOutage } from "./transform.js";

export interface DecodedEvents {
  readonly items: Item[];
  readonly watermarks: Float64Array;
  /** The partition's greatest event time, these events included. */
  readonly latestMs: number;
}

const MAX_ISSUES_SHOWN = 3;

/** Turns hub events into records, each with its time and its partition's watermark. */
export async function decodeEvents(
  source: SourceSettings,
  events: readonly HubEvent[],
  latestBeforeMs: number,
  evaluation: Evaluation,
): Promise<DecodedEvents> {
  const decoder = new Decoder(source, evaluation, latestBeforeMs, events);
  // Awaiting is slow, so it happens only where user code did give a promise.
  let pending: Pending;
  while ((pending = decoder.takeEvents())) await pending;
  return decoder;
}

type Pending = Promise<void> | undefined;

class Decoder implements DecodedEvents {
  readonly items: Item[] = [];
  readonly watermarks: Float64Array;
  readonly #readAhead: readonly (object | undefined)[];
  readonly #stamp: Stamper;
  readonly #changes: ChangeStamper | undefined;
  #slot = 0;
  /** The last slot that the gauge has been told of. */
  #gauged = 0;

  constructor(
    private readonly source: SourceSettings,
    private readonly evaluation: Evaluation,
    public latestMs: number,
    private readonly events: readonly HubEvent[],
  ) {
    this.watermarks = new Float64Array(events.length + 2).fill(latestMs - source.watermarkDelayMs);
    const { logger } = evaluation.services;
    this.#stamp = stamperFor(source, logger);
    const hasChanges = source.readBody.options.format === "debezium";
    this.#changes = hasChanges ? new ChangeStamper(source, logger) : undefined;
    this.#readAhead =
      source.decode || evaluation.setAside ? [] : source.readBody.readTogether(events, logger);
  }

  /** Goes on from where it stopped, until the end or the next promise. */
  takeEvents(): Pending {
    const { source, events } = this;
    const { gauge, batch } = this.evaluation;
    const { partition } = batch;
    for (;;) {
      const event = events[this.#slot];
      if (event && this.#gauged === this.#slot && gauge.take(++this.#gauged)) return gauge.rest();
      const record = this.#readAhead[this.#slot];
      this.watermarks[++this.#slot] = this.latestMs - source.watermarkDelayMs;
      if (event === undefined) return undefined;
      const origin = new HubOrigin(source.hub, partition, withHeaders(source, event));
      const pending = record
        ? this.#takeRecord(origin, undefined, record)
        : this.#takeEvent(origin, event.body);
      if (pending) return pending;
    }
  }

  #takeEvent(origin: Origin, body: Uint8Array): Pending {
    const { decode, readBody } = this.source;
    const { setAside, services } = this.evaluation;
    if (setAside?.includes(uidOfEvent(origin))) {
      return void this.#refuse(origin, undefined, undefined, setAside.refusal);
    }
    let decoded: unknown;
    try {
      decoded = decode ? decode(body, describeOrigin(origin)) : readBody(body, services.logger);
    } catch (error) {
      return void this.#refuse(origin, undefined, undefined, error);
    }
    if (!(decoded instanceof Promise)) return this.#takeRecords(origin, decoded);
    return this.#inTime(decoded).then(
      (records) => this.#takeRecords(origin, records),
      (error) => this.#refuseUnlessOutage(origin, undefined, undefined, error),
    );
  }

  #takeRecords(origin: Origin, decoded: unknown): Pending {
    const records: unknown[] = Array.isArray(decoded) ? decoded : [decoded];
    for (let index = 0; index < records.length; index++) {
      const uid = records.length === 1 ? undefined : `${uidOfEvent(origin)}.${index}`;
      const pending = this.#takeRecord(origin, uid, records[index]);
      if (pending) return this.#takeRestAfter(pending, origin, records, index + 1);
    }
    return undefined;
  }

  async #takeRestAfter(
    first: Pending,
    origin: Origin,
    records: unknown[],
    from: number,
  ): Promise<void> {
    await first;
    for (let index = from; index < records.length; index++) {
      await this.#takeRecord(origin, `${uidOfEvent(origin)}.${index}`, records[index]);
    }
  }

  #takeRecord(origin: Origin, uid: string | undefined, read: unknown): Pending {
    if (read instanceof Error && !this.source.decode) {
      return void this.#refuse(origin, uid, undefined, read);
    }
    const change = this.#changes && (read as Change);
    const raw = change ? change.row : read;
    const { setAside } = this.evaluation;
    if (uid !== undefined && setAside?.includes(uid)) {
      return void this.#refuse(origin, uid, raw, setAside.refusal);
    }
    let checked: Checked | Promise<Checked> | undefined;
    try {
      checked = this.source.schema?.["~standard"].validate(raw);
    } catch (error) {
      if (!change?.isDelete) return void this.#refuse(origin, uid, raw, error);
      checked = FAILED;
    }
    if (!(checked instanceof Promise)) return void this.#add(origin, uid, raw, checked, change);
    return this.#inTime(checked).then(
      (result) => this.#add(origin, uid, raw, result, change),
      (error) => {
        if (!throwsAtOnce(this.source.schema, raw, error)) {
          this.#refuseUnlessOutage(origin, uid, raw, error);
        } else if (change?.isDelete) this.#add(origin, uid, raw, FAILED, change);
        else this.#refuse(origin, uid, raw, error);
      },
    );
  }

  #add(
    origin: Origin,
    uid: string | undefined,
    raw: unknown,
    checked: Checked | undefined,
    change: Change | undefined,
  ): void {
    try {
      const changes = this.#changes as ChangeStamper;
      let value = raw;
      if (change?.isDelete && checked?.issues) value = changes.partlyChecked(raw);
      else if (checked) value = validValueOf(checked);
      const watermarkMs = this.watermarks[this.#slot] as number;
      const item = change
        ? changes.stamp(change, value, uid, origin, watermarkMs, this.#slot)
        : this.#stamp(value, uid, origin, watermarkMs, this.#slot);
      this.items.push(item);
      this.evaluation.gauge.add(value);
      if (item.timeMs > this.latestMs) this.latestMs = item.timeMs;
    } catch (error) {
      this.#refuse(origin, uid, raw, error);
    }
  }

  #inTime<T>(result: Promise<T>): Promise<T> {
    const { services, callbackTimeoutMs } = this.evaluation;
    return withTimeLimit(services.clock, callbackTimeoutMs, "decoding an event", () => result);
  }

  #refuseUnlessOutage(
    origin: Origin,
    uid: string | undefined,
    value: unknown,
    error: unknown,
  ): void {
    if (!isPermanent(error)) this.evaluation.gauge.failedSlot = this.#slot;
    throwIfOutage(error, this.source.hub, this.evaluation, uid ?? uidOfEvent(origin));
    this.#refuse(origin, uid, value, error);
  }

  #refuse(origin: Origin, uid: string | undefined, value: unknown, error: unknown): void {
    const refused = { origin, uid: uid ?? uidOfEvent(origin), value };
    this.evaluation.refuse(this.source.hub, refused, error);
  }
}

type Checked = StandardSchemaV1.Result<unknown>;

const FAILED: Checked = { issues: [] };

function withHeaders(source: SourceSettings, event: HubEvent): HubEvent {
  if (!source.kafkaHeaders || event.properties === undefined) return event;
  return { ...event, properties: readKafkaHeaders(event.properties) };
}

/** zod rejects a promise even if a transform threw at once. No retry can help such a record. */
function throwsAtOnce(schema: unknown, record: unknown, error: unknown): boolean {
  try {
    (schema as { safeParse?(record: unknown): unknown }).safeParse?.(record);
    return false;
  } catch (again) {
    return messageOf(again) === messageOf(error);
  }
}

function validValueOf(checked: Checked): unknown {
  if (checked.issues === undefined) return checked.value;
  const shown = checked.issues.slice(0, MAX_ISSUES_SHOWN).map(({ path, message }) => {
    const names = path?.map((part) => String(typeof part === "object" ? part.key : part)) ?? [];
    return names.length > 0 ? `${names.join(".")}: ${message}` : message;
  });
  const more = checked.issues.length - shown.length;
  throw new Refusal("SCHEMA_MISMATCH", shown.join("; ") + (more > 0 ? `; and ${more} more` : ""));
}
