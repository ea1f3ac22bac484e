// All that the commands know of how each kind of step lays out its cells.
import { cellReaderOf } from "../../../engine/deploy/migration.js";
import { messageOf } from "../../../errors.js";
import { isIndexBucket, type StepData } from "../../../log/step-data.js";
import type { StepDefinition } from "../../../operators/runtime/operator.js";
import { KEYS, wholeKey } from "../../../operators/process/cells.js";
import { type Accumulators, Reducer, type RowTaker } from "../../../operators/stateful/reducer.js";
import { entryOf } from "../../../operators/stateful/expiry-queue.js";
import type { FirstFormatEvent, StoredEvent } from "../../../operators/stateful/join-cells.js";
import { PARTS, type StoredSession } from "../../../operators/stateful/session-cuts.js";
import { readFirstFormatKey, readTimelineKey } from "../../../operators/stateful/timeline.js";
import { windowIn } from "../../../operators/stateful/window-buckets.js";
import { sessionDescribedIn, sessionEndMs } from "../../../operators/windows/session.js";
import type { Span } from "../../../operators/windows/window.js";
import { keyOf } from "../../../values/key.js";
import { decodeValue } from "../../../values/storable.js";
import { dateOf } from "../output.js";

export interface StateCell {
  readonly keyId: string;
  /** Decoding costs, so it waits until the key is known to be wanted. */
  row(): object;
}

/** Without the step's own definition, results cannot be worked out, and accumulators are shown. */
export function* cellsOf(data: StepData, definition?: StepDefinition): Generator<StateCell> {
  const { layout } = data.shape;
  const result = resultReader(data, definition);
  // Cells come here unconverted if the code no longer has their step.
  const isFirstFormat = data.shape.format === undefined;
  const sessions = sessionDescribedIn(layout);
  const buckets = [...data.buckets];
  if (layout === "join") buckets.sort(([a], [b]) => (a < b ? -1 : 1));
  for (const [bucket, cells] of buckets) {
    if (!holdsRows(layout, bucket)) continue;
    for (const [name, text] of cells) {
      const cell = (keyId: string, rest: (stored: never) => object): StateCell => ({
        keyId,
        row: () => ({ key: keyOf(keyId), ...rest(decodeValue(text) as never) }),
      });
      if (layout === "aggregate" || layout === "fold") {
        yield cell(name, ([, sums]: [number, Accumulators]) => result(name, sums));
      } else if (layout === "process") {
        yield cell(name, (stored) => processRow(name, stored, data));
      } else if (layout === "join" && isFirstFormat) {
        const [keyId, timeMs, isMatched, event] = decodeValue(text) as FirstFormatEvent;
        yield cell(keyId, () => ({ side: bucket, time: dateOf(timeMs), isMatched, event }));
      } else if (layout === "join") {
        const { keyId, timeMs } = readTimelineKey(name);
        yield cell(keyId, ([matched, event]: StoredEvent) => {
          return { side: bucket, time: dateOf(timeMs), isMatched: matched === 1, event };
        });
      } else if (layout === "dedupe" && isFirstFormat) {
        const { keyId, timeMs } = readFirstFormatKey(name);
        yield cell(keyId, () => ({ keptAt: dateOf(timeMs) }));
      } else if (layout === "dedupe") {
        const { id, timeMs } = entryOf(name, 1);
        yield cell(id, () => ({ keptAt: dateOf(timeMs) }));
      } else if (sessions) {
        const { keyId, timeMs } = isFirstFormat ? readFirstFormatKey(name) : readTimelineKey(name);
        yield cell(keyId, ([lastMs, sums]: StoredSession) =>
          result(keyId, sums, { startMs: timeMs, endMs: sessionEndMs(sessions, timeMs, lastMs) }),
        );
      } else {
        yield cell(name, (sums: Accumulators) => result(name, sums, windowIn(bucket)));
      }
    }
  }
}

function processRow(keyId: string, stored: unknown, data: StepData): object {
  const [seenMs, timers, , state] = wholeKey(keyId, stored, cellReaderOf(data));
  return {
    state,
    timers: timers.map(([name, timeMs, kind]) => ({ name, time: dateOf(timeMs), kind })),
    lastEventTime: dateOf(seenMs),
  };
}

/** How many rows `cellsOf` gives. */
export function countCells({ shape, buckets }: StepData): number {
  return [...buckets]
    .filter(([bucket]) => holdsRows(shape.layout, bucket))
    .reduce((sum, [, cells]) => sum + cells.size, 0);
}

function holdsRows(layout: string, bucket: string): boolean {
  if (layout === "process") return bucket === KEYS;
  // A session's parts repeat what its own cell holds.
  return !isIndexBucket(bucket) && !(bucket === PARTS && sessionDescribedIn(layout));
}

function resultReader(
  { shape }: StepData,
  definition: StepDefinition | undefined,
): (keyId: string, accumulators: Accumulators, span?: Span) => object {
  const reducer = definition?.aggregates && new Reducer(definition.aggregates);
  return (keyId, accumulators, span) => {
    let row: object = {
      ...(span && { windowStart: dateOf(span.startMs), windowEnd: dateOf(span.endMs) }),
      accumulators: Object.fromEntries(shape.columns.map(([name], i) => [name, accumulators[i]])),
    };
    const taker: RowTaker = {
      emit: (_, value) => void (row = value as object),
      refuse: (_, __, error) => void (row = { ...row, error: messageOf(error) }),
    };
    reducer?.emit(taker, keyId, accumulators, span ?? 0);
    return row;
  };
}
