// How the steps that aggregate lay out their cells.
import { invariant, messageOf } from "../../errors.js";
import { isIndexBucket, type StepData } from "../../log/step-data.js";
import {
  GROUPS,
  readGroupId,
  type StoredGroup,
  tallyOf,
} from "../../operators/changes/changing-aggregate.js";
import type { StepDefinition } from "../../operators/runtime/operator.js";
import { AFTER_NUMBERS, groupOf, numberEnd } from "../../operators/runtime/sortable.js";
import { StepState } from "../../operators/runtime/step-state.js";
import { type Accumulators, type Columns, Reducer } from "../../operators/stateful/reducer.js";
import { PARTS, SESSIONS, type StoredSession } from "../../operators/stateful/session-cuts.js";
import {
  readFirstFormatKey,
  readTimelineKey,
  timelineRange,
} from "../../operators/stateful/timeline.js";
import { windowIn } from "../../operators/stateful/window-buckets.js";
import { sessionDescribedIn, sessionEndMs } from "../../operators/windows/session.js";
import type { SessionWindows, Span } from "../../operators/windows/window.js";
import { keyIdOf } from "../../values/key.js";
import { decodeValue } from "../../values/storable.js";
import { cellAt, dateOf, type ResultReader, type StepView, type StoredCell } from "./step-view.js";

/** What one cell holds of one result. */
interface Held {
  readonly keyId: string;
  spanOf(): Span | undefined;
  accumulatorsOf(columns: Columns): Accumulators;
  /** What can be shown of it without the step's aggregates. */
  raw(): object;
}

interface AggregateKind extends Pick<StepView, "name" | "layout"> {
  readonly result: Omit<ResultReader, "read">;
  /** Gives undefined for a cell that only serves others. */
  heldIn(data: StepData): (cell: StoredCell) => Held | undefined;
}

const running: AggregateKind = {
  name: "aggregate",
  layout: /^(aggregate|fold)$/,
  result: { hasWindows: false, find: (data, keyId) => cellAt(data, "", keyId) },
  heldIn: (data) => (cell) =>
    accumulated(data, cell.name, () => cell.read<[number, Accumulators]>()[1]),
};

const fixedWindows: AggregateKind = {
  name: "a window",
  layout: /^aggregate over (tumbling|hopping)\(/,
  result: {
    hasWindows: true,
    find: (data, keyId) =>
      [...data.buckets.keys()].flatMap((b) => (isIndexBucket(b) ? [] : cellAt(data, b, keyId))),
  },
  heldIn: (data) => (cell) => accumulated(data, cell.name, cell.read, () => windowIn(cell.bucket)),
};

const sessions: AggregateKind = {
  name: "a session",
  layout: /^aggregate over session\(/,
  result: {
    hasWindows: true,
    *find(data, keyId) {
      if (data.shape.format !== undefined) {
        const range = timelineRange(SESSIONS, keyId, -Infinity, Infinity);
        for (const name of overlayOf(data).keysIn(range)) yield* cellAt(data, SESSIONS, name);
        return;
      }
      // The first format puts the time before the key, so until its upgrade it must be searched.
      for (const [bucket, cells] of data.buckets) {
        for (const name of cells.keys()) {
          if (readFirstFormatKey(name).keyId === keyId) yield* cellAt(data, bucket, name);
        }
      }
    },
  },
  heldIn(data) {
    const windows = sessionDescribedIn(data.shape.layout) as SessionWindows;
    const readKey = data.shape.format === undefined ? readFirstFormatKey : readTimelineKey;
    return ({ bucket, name, read }) => {
      // A session's parts repeat what its own cell holds.
      if (bucket === PARTS) return undefined;
      const { keyId, timeMs: startMs } = readKey(name);
      const spanOf = (): Span => {
        return { startMs, endMs: sessionEndMs(windows, startMs, read<StoredSession>()[0]) };
      };
      return accumulated(data, keyId, () => read<StoredSession>()[1], spanOf);
    };
  },
};

const ofChanges: AggregateKind = {
  name: "an aggregate of changes",
  layout: /^aggregate of (windows' )?changes$/,
  result: {
    hasWindows: false,
    find: (data, keyId) => cellAt(data, GROUPS, groupOf(keyId)),
    ofNoRows(definition) {
      const columns = columnsOf(definition);
      return rowOf(columns, keyIdOf(null), new Reducer(columns).initial(), undefined);
    },
  },
  heldIn: (data) => groupsIn(data, false),
};

const windowsOfChanges: AggregateKind = {
  name: "a window of changes",
  layout: /^aggregate of (windows' )?changes over /,
  result: {
    hasWindows: true,
    *find(data, keyId) {
      const state = overlayOf(data);
      // A group's id starts with its window, so this goes from one window to the next.
      for (let id = state.firstKey({ bucket: GROUPS }); id !== undefined;) {
        const window = id.slice(0, numberEnd(id, numberEnd(id)));
        yield* cellAt(data, GROUPS, window + groupOf(keyId));
        id = state.firstKey({ bucket: GROUPS, from: window + AFTER_NUMBERS });
      }
    },
  },
  heldIn: (data) => groupsIn(data, true),
};

function accumulated(
  { shape }: StepData,
  keyId: string,
  accumulatorsOf: () => Accumulators,
  spanOf: Held["spanOf"] = () => undefined,
): Held {
  const raw = (): object => {
    const stored = accumulatorsOf();
    return {
      accumulators: Object.fromEntries(shape.columns.map(([name], i) => [name, stored[i]])),
    };
  };
  return { keyId, spanOf, accumulatorsOf, raw };
}

function groupsIn(data: StepData, hasWindows: boolean): (cell: StoredCell) => Held | undefined {
  return ({ bucket, name: id, read }) => {
    if (bucket !== GROUPS) return undefined;
    const { keyId, span } = readGroupId(id, hasWindows);
    return {
      keyId,
      spanOf: () => span,
      accumulatorsOf: (columns) =>
        tallyOf(overlayOf(data), columns).accumulatorsOf({ id, totals: read<StoredGroup>()[2] }),
      raw: () => ({ rows: read<StoredGroup>()[0] }),
    };
  };
}

/** It keeps keys in order. What is written to it is thrown away. */
function overlayOf(data: StepData): StepState {
  return new StepState("", data);
}

function columnsOf({ aggregates }: StepDefinition): Columns {
  invariant(aggregates, "a step that aggregates names its aggregates");
  return aggregates;
}

/** The row that the step would emit. It throws what the user's `result` throws. */
function rowOf(
  columns: Columns,
  keyId: string,
  sums: Accumulators,
  span: Span | undefined,
): object {
  let row = {};
  const emit = (_: unknown, value: unknown): void => void (row = value as object);
  const refuse = (_: unknown, __: unknown, error: unknown): never => {
    throw error;
  };
  new Reducer(columns).emit({ emit, refuse }, keyId, sums, span ?? 0);
  return row;
}

function resultOf(held: Held, columns: Columns): object {
  return rowOf(columns, held.keyId, held.accumulatorsOf(columns), held.spanOf());
}

function fieldsOf(held: Held, columns: Columns | undefined): object {
  const span = held.spanOf();
  const bounds = span && { windowStart: dateOf(span.startMs), windowEnd: dateOf(span.endMs) };
  try {
    return columns ? resultOf(held, columns) : { ...bounds, ...held.raw() };
  } catch (error) {
    return { ...bounds, ...held.raw(), error: messageOf(error) };
  }
}

function viewOfKind(kind: AggregateKind): StepView {
  return {
    name: kind.name,
    layout: kind.layout,
    show(data, definition) {
      const heldIn = kind.heldIn(data);
      return (cell) => {
        const held = heldIn(cell);
        return held ? [[held.keyId, () => fieldsOf(held, definition?.aggregates)]] : [];
      };
    },
    result: {
      ...kind.result,
      read(data, definition, { bucket, name, text }) {
        const held = kind.heldIn(data)({ bucket, name, read: <T>() => decodeValue(text) as T });
        return resultOf(held as Held, columnsOf(definition));
      },
    },
  };
}

export const AGGREGATE_VIEWS = [running, fixedWindows, sessions, ofChanges, windowsOfChanges].map(
  viewOfKind,
);
