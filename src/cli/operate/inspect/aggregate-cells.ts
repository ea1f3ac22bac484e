// How the steps that aggregate lay out their cells.
import { messageOf } from "../../../errors.js";
import {
  GROUPS,
  readGroupId,
  type StoredGroup,
  tallyOf,
} from "../../../operators/changes/changing-aggregate.js";
import { StepState } from "../../../operators/runtime/step-state.js";
import type { Accumulators } from "../../../operators/stateful/reducer.js";
import { PARTS, type StoredSession } from "../../../operators/stateful/session-cuts.js";
import { readFirstFormatKey, readTimelineKey } from "../../../operators/stateful/timeline.js";
import { windowIn } from "../../../operators/stateful/window-buckets.js";
import { sessionDescribedIn, sessionEndMs } from "../../../operators/windows/session.js";
import { boundsOf, type ReaderOf, resultReader } from "./cell-reader.js";

const running: ReaderOf = (data, definition) => {
  if (data.shape.layout !== "aggregate" && data.shape.layout !== "fold") return undefined;
  const result = resultReader(data, definition);
  return (cell) => [[cell.name, () => result(cell.name, cell.read<[number, Accumulators]>()[1])]];
};

const fixedWindows: ReaderOf = (data, definition) => {
  if (!/^aggregate over (tumbling|hopping)\(/.test(data.shape.layout)) return undefined;
  const result = resultReader(data, definition);
  return (cell) => [[cell.name, () => result(cell.name, cell.read(), windowIn(cell.bucket))]];
};

const sessions: ReaderOf = (data, definition) => {
  const windows = sessionDescribedIn(data.shape.layout);
  if (windows === undefined) return undefined;
  const result = resultReader(data, definition);
  const readKey = data.shape.format === undefined ? readFirstFormatKey : readTimelineKey;
  return (cell) => {
    // A session's parts repeat what its own cell holds.
    if (cell.bucket === PARTS) return [];
    const { keyId, timeMs: startMs } = readKey(cell.name);
    const fields = (): object => {
      const [lastMs, sums] = cell.read<StoredSession>();
      return result(keyId, sums, { startMs, endMs: sessionEndMs(windows, startMs, lastMs) });
    };
    return [[keyId, fields]];
  };
};

const ofChanges: ReaderOf = (data, definition) => {
  const [isSuch, over] = /^aggregate of .*?changes( over )?/.exec(data.shape.layout) ?? [];
  if (isSuch === undefined) return undefined;
  const result = resultReader(data, definition);
  // What the tally writes goes to an overlay, which is thrown away.
  const tally = definition?.aggregates && tallyOf(new StepState("", data), definition.aggregates);
  return (cell) => {
    if (cell.bucket !== GROUPS) return [];
    const { keyId, span } = readGroupId(cell.name, over !== undefined);
    const fields = (): object => {
      const [rows, , totals] = cell.read<StoredGroup>();
      if (tally === undefined) return { ...boundsOf(span), rows };
      try {
        return result(keyId, tally.accumulatorsOf({ id: cell.name, totals }), span);
      } catch (error) {
        return { ...boundsOf(span), rows, error: messageOf(error) };
      }
    };
    return [[keyId, fields]];
  };
};

export const AGGREGATE_READERS = [running, fixedWindows, sessions, ofChanges];
