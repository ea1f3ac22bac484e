// How the steps that keep events, or a user's own state, lay out their cells.
import { asOfEntriesIn } from "../../operators/changes/as-of-join.js";
import type { Version } from "../../operators/changes/latest.js";
import { KEYS, pagesBucketOf, wholeKey } from "../../operators/process/cells.js";
import { readGroup } from "../../operators/runtime/sortable.js";
import { entryOf } from "../../operators/stateful/expiry-queue.js";
import type { FirstFormatEvent, StoredEvent } from "../../operators/stateful/join-cells.js";
import { readFirstFormatKey, readTimelineKey } from "../../operators/stateful/timeline.js";
import { decodeValue } from "../../values/storable.js";
import { cellReaderOf } from "../deploy/migration.js";
import { cellAt, dateOf, type StepView } from "./step-view.js";

const process: StepView = {
  name: "process",
  layout: /^process$/,
  show: (data) => (cell) => {
    const fields = (): object => {
      const [seenMs, timers, , state] = wholeKey(cell.name, cell.read(), cellReaderOf(data));
      return {
        state,
        timers: timers.map(([name, timeMs, kind]) => ({ name, time: dateOf(timeMs), kind })),
        lastEventTime: dateOf(seenMs),
      };
    };
    return cell.bucket === KEYS ? [[cell.name, fields]] : [];
  },
  result: {
    hasWindows: false,
    find: (data, keyId) => cellAt(data, KEYS, keyId),
    partsBucketOf: pagesBucketOf,
    read: (data, _, { text }, keyId) => wholeKey(keyId, decodeValue(text), cellReaderOf(data))[3],
  },
};

const join: StepView = {
  name: "join",
  layout: /^join$/,
  show: (data) => (cell) => {
    const side = cell.bucket;
    if (data.shape.format === undefined) {
      const [keyId, timeMs, isMatched, event] = cell.read<FirstFormatEvent>();
      return [[keyId, () => ({ side, time: dateOf(timeMs), isMatched, event })]];
    }
    const { keyId, timeMs } = readTimelineKey(cell.name);
    const fields = (): object => {
      const [matched, event] = cell.read<StoredEvent>();
      return { side, time: dateOf(timeMs), isMatched: matched === 1, event };
    };
    return [[keyId, fields]];
  },
};

const dedupe: StepView = {
  name: "dedupe",
  layout: /^dedupe$/,
  show: (data) => (cell) => {
    if (data.shape.format === undefined) {
      const { keyId, timeMs } = readFirstFormatKey(cell.name);
      return [[keyId, () => ({ keptAt: dateOf(timeMs) })]];
    }
    const { id, timeMs } = entryOf(cell.name, 1);
    return [[id, () => ({ keptAt: dateOf(timeMs) })]];
  },
};

const latest: StepView = {
  name: "latest",
  layout: /^latest$/,
  show: () => (cell) => [[cell.name, () => versionFields(cell.read())]],
  result: {
    hasWindows: false,
    find: (data, keyId) => cellAt(data, "", keyId),
    read: (_, __, { text }) => (decodeValue(text) as Version)[1],
  },
};

const joinAsOf: StepView = {
  name: "joinAsOf",
  layout: /^joinAsOf$/,
  show: () => (cell) =>
    asOfEntriesIn(cell.bucket, cell.name, cell.read()).map(({ keyId, side, timeMs, held }) => {
      const fields = held.length === 0 ? { isDeleted: true } : { event: held[0] };
      return [keyId, () => ({ side, time: dateOf(timeMs), ...fields })];
    }),
};

const joinOfChanges: StepView = {
  name: "a join of changes",
  layout: / join of changes$/,
  show: () => (cell) => {
    if (cell.bucket !== "left" && cell.bucket !== "right") return [];
    const fields = (): object => {
      const [timeMs, , ...value] = cell.read<[timeMs: number, pairs: number, row?: unknown]>();
      const held = value.length === 0 ? { isDeleted: true } : { row: value[0] };
      return { side: cell.bucket, time: dateOf(timeMs), ...held };
    };
    return [[readGroup(cell.name)[0], fields]];
  },
};

function versionFields(version: Version): object {
  const time = dateOf(version[0][0]);
  return version.length === 1 ? { time, isDeleted: true } : { time, event: version[1] };
}

export const EVENT_VIEWS = [process, join, dedupe, latest, joinAsOf, joinOfChanges];
