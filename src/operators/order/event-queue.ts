import type { StateRange } from "../../log/step-data.js";
import { ArrivedEvent, type Properties } from "../../ports/hub.js";
import { HubOrigin, type Origin, uidOfEvent } from "../runtime/item.js";
import {
  behindWatermark,
  type KeyedItem,
  type NewRow,
  type StepContext,
} from "../runtime/operator.js";
import { AFTER_NUMBERS, numberAt, sortableNumber } from "../runtime/sortable.js";
import type { StepState } from "../runtime/step-state.js";
import { type Instant, placeOf, readPlace } from "./place.js";

/** The bucket of the events that the watermark has yet to pass, by their places. */
export const WAITING = "waiting";

/** Goes between a place and the rank of an event that shares it. It sorts before any position. */
const RANKED = "!";

/** The parts that most events lack come last, and are then left out. */
export type StoredEvent<Held = unknown> = [
  keyId: string,
  held: Held,
  enqueuedAtMs: number,
  uid?: string | null,
  partitionKey?: string | null,
  properties?: Properties | null,
  systemProperties?: Properties | null,
];

/** An event of the queue. It can be emitted as the row that stands for the event. */
export class Queued<Held> implements NewRow, Instant {
  readonly keyId: string;
  readonly held: Held;
  readonly timeMs: number;
  readonly finerNs: number;
  readonly uid: string;
  /** It was on time here, so it needs no watermark to be judged by again. */
  readonly cause: { readonly origin: Origin; readonly watermarkMs: number };

  constructor(
    readonly place: string,
    readonly stored: StoredEvent<Held>,
  ) {
    const { timeMs, finerNs, source, partition, sequenceNumber } = readPlace(place);
    const event = new ArrivedEvent(
      sequenceNumber,
      stored[2],
      undefined,
      stored[4] ?? undefined,
      stored[5] ?? undefined,
      stored[6] ?? undefined,
    );
    const origin = new HubOrigin(source, partition, event);
    this.keyId = stored[0];
    this.held = stored[1];
    this.timeMs = timeMs;
    this.finerNs = finerNs;
    this.uid = stored[3] ?? uidOfEvent(origin);
    this.cause = { origin, watermarkMs: -Infinity };
  }
}

/** Events of all keys in their order, each with what its step holds of it. */
export class EventQueue<Held> {
  /** Kept because it is asked for between any two records. Undefined until it is looked up. */
  #firstMs: number | undefined;
  #first: Queued<Held> | undefined;

  constructor(
    private readonly state: StepState,
    private readonly bucket = WAITING,
  ) {}

  /** The time of the first event; Infinity if there is none. */
  get firstMs(): number {
    if (this.#firstMs !== undefined) return this.#firstMs;
    const place = this.state.firstKey({ bucket: this.bucket });
    return (this.#firstMs = place === undefined ? Infinity : numberAt(place));
  }

  /** The queue must not be empty. */
  get first(): Queued<Held> {
    if (this.#first !== undefined) return this.#first;
    const place = this.state.firstKey({ bucket: this.bucket }) as string;
    return (this.#first = new Queued(place, this.#cell(place).value as StoredEvent<Held>));
  }

  add(item: KeyedItem, held: Held): void {
    const { keyId, ownUid = null, origin } = item;
    const { enqueuedAtMs, partitionKey = null, properties = null } = origin.event;
    const { systemProperties = null } = origin.event;
    const stored: StoredEvent<Held> =
      (ownUid ?? partitionKey ?? properties ?? systemProperties) === null
        ? [keyId, held, enqueuedAtMs]
        : [keyId, held, enqueuedAtMs, ownUid, partitionKey, properties, systemProperties];
    this.#put(this.#freePlace(placeOf(item)), item.timeMs, stored);
  }

  /** Adds an event that was taken from another queue. */
  keep({ place, timeMs, stored }: Queued<Held>): void {
    this.#put(place, timeMs, stored);
  }

  takeFirst(): Queued<Held> {
    const { first } = this;
    this.#cell(first.place).set(undefined);
    this.#first = this.#firstMs = undefined;
    return first;
  }

  /** What a batch reads of the queue, and what `rangesOf` says that each due key needs besides. */
  *needs(
    items: readonly KeyedItem[],
    watermarkMs: number,
    rangesOf: (keyId: string) => Iterable<StateRange> = () => [],
  ): Generator<StateRange> {
    const { bucket, state } = this;
    const before = sortableNumber(Math.ceil(watermarkMs));
    yield* [
      { bucket, before },
      { bucket, from: before, limit: 1 },
    ];
    const keyIds = new Set<string>();
    for (const item of items) {
      const from = placeOf(item);
      yield { bucket, from, before: from + RANKED + AFTER_NUMBERS };
      if (item.timeMs < watermarkMs) keyIds.add(item.keyId);
    }
    for (const place of state.keysIn({ bucket, before })) {
      keyIds.add((state.peek(bucket, place) as StoredEvent)[0]);
    }
    for (const keyId of keyIds) yield* rangesOf(keyId);
  }

  /** Events that share a place come from one sender, so their order of arrival is settled. */
  #freePlace(place: string): string {
    if (this.#cell(place).value === undefined) return place;
    const from = place + RANKED;
    const last = this.state.lastKey({ bucket: this.bucket, from, before: from + AFTER_NUMBERS });
    return from + sortableNumber(last === undefined ? 0 : numberAt(last, from.length) + 1);
  }

  #put(place: string, timeMs: number, stored: StoredEvent<Held>): void {
    this.#cell(place).set(stored);
    if (this.#firstMs !== undefined && timeMs < this.#firstMs) this.#firstMs = timeMs;
    if (this.#first !== undefined && timeMs <= this.#first.timeMs) this.#first = undefined;
  }

  #cell(place: string) {
    return this.state.cell<StoredEvent<Held>>(this.bucket, place);
  }
}

/** Reports an event that those after it may already have gone without. */
export function refuseIfLate(context: StepContext, item: KeyedItem): boolean {
  const watermarkMs = context.watermarkFor(item);
  if (item.timeMs >= watermarkMs) return false;
  context.late(item, behindWatermark(item, watermarkMs));
  return true;
}

/** A stored event, with what its step holds of it changed. */
export function withHeld<Held>(stored: unknown, change: (held: Held) => Held): StoredEvent<Held> {
  const [keyId, held, ...rest] = stored as StoredEvent<Held>;
  return [keyId, change(held), ...rest];
}
