// How the steps that keep events, or a user's own state, lay out their cells.
import { cellReaderOf } from "../../../engine/deploy/migration.js";
import type { Version } from "../../../operators/changes/latest.js";
import { KEYS, wholeKey } from "../../../operators/process/cells.js";
import { numberAt, readGroup } from "../../../operators/runtime/sortable.js";
import { entryOf } from "../../../operators/stateful/expiry-queue.js";
import type { FirstFormatEvent, StoredEvent } from "../../../operators/stateful/join-cells.js";
import { readFirstFormatKey, readTimelineKey } from "../../../operators/stateful/timeline.js";
import { dateOf } from "../output.js";
import type { ReaderOf } from "./cell-reader.js";

const process: ReaderOf = (data) => {
  if (data.shape.layout !== "process") return undefined;
  const fieldsOf = (keyId: string, stored: unknown): object => {
    const [seenMs, timers, , state] = wholeKey(keyId, stored, cellReaderOf(data));
    return {
      state,
      timers: timers.map(([name, timeMs, kind]) => ({ name, time: dateOf(timeMs), kind })),
      lastEventTime: dateOf(seenMs),
    };
  };
  return (cell) =>
    cell.bucket === KEYS ? [[cell.name, () => fieldsOf(cell.name, cell.read())]] : [];
};

const join: ReaderOf = ({ shape }) => {
  if (shape.layout !== "join") return undefined;
  return (cell) => {
    const side = cell.bucket;
    if (shape.format === undefined) {
      const [keyId, timeMs, isMatched, event] = cell.read<FirstFormatEvent>();
      return [[keyId, () => ({ side, time: dateOf(timeMs), isMatched, event })]];
    }
    const { keyId, timeMs } = readTimelineKey(cell.name);
    const fields = (): object => {
      const [matched, event] = cell.read<StoredEvent>();
      return { side, time: dateOf(timeMs), isMatched: matched === 1, event };
    };
    return [[keyId, fields]];
  };
};

const dedupe: ReaderOf = ({ shape }) => {
  if (shape.layout !== "dedupe") return undefined;
  return ({ name }) => {
    if (shape.format === undefined) {
      const { keyId, timeMs } = readFirstFormatKey(name);
      return [[keyId, () => ({ keptAt: dateOf(timeMs) })]];
    }
    const { id, timeMs } = entryOf(name, 1);
    return [[id, () => ({ keptAt: dateOf(timeMs) })]];
  };
};

const latest: ReaderOf = ({ shape }) => {
  if (shape.layout !== "latest") return undefined;
  return (cell) => [[cell.name, () => versionFields(cell.read())]];
};

const joinAsOf: ReaderOf = ({ shape }) => {
  if (shape.layout !== "joinAsOf") return undefined;
  return (cell) => {
    if (cell.bucket === "versions") {
      return [[readGroup(cell.name)[0], () => ({ side: "table", ...versionFields(cell.read()) })]];
    }
    const waiting = cell.read<[keyId: string, ...unknown[]]>();
    const time = dateOf(numberAt(cell.name));
    return [[waiting[0], () => ({ side: "events", time, event: waiting.at(-1) })]];
  };
};

const joinOfChanges: ReaderOf = ({ shape }) => {
  if (!shape.layout.endsWith(" join of changes")) return undefined;
  return (cell) => {
    if (cell.bucket !== "left" && cell.bucket !== "right") return [];
    const fields = (): object => {
      const [timeMs, , ...value] = cell.read<[timeMs: number, pairs: number, row?: unknown]>();
      const held = value.length === 0 ? { isDeleted: true } : { row: value[0] };
      return { side: cell.bucket, time: dateOf(timeMs), ...held };
    };
    return [[readGroup(cell.name)[0], fields]];
  };
};

function versionFields(version: Version): object {
  const time = dateOf(version[0][0]);
  return version.length === 1 ? { time, isDeleted: true } : { time, event: version[1] };
}

export const EVENT_READERS = [process, join, dedupe, latest, joinAsOf, joinOfChanges];
