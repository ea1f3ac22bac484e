import { Refusal } from "../../errors.js";
import { findTimeZone, MAX_OFFSET_MS, type TimeZone, UTC } from "../../formats/time/zone.js";
import { describeType } from "../../values/describe.js";
import { notPromise } from "../stateless/transform.js";
import { type Cover, coverAt, describeGrid, type Grid } from "./grid.js";
import { localCoverAt } from "./local.js";
import type { FixedWindows, Schedule, Span } from "./window.js";

/** More than there are zones. Only other spellings can reach it, and the cache then starts again. */
const MAX_CACHED_ZONES = 2000;
const MAX_SHOWN_CHARACTERS = 64;

export function windowsInZone(grid: Grid, zone: TimeZone): FixedWindows {
  // Watermarks trail events, and would keep driving the events' windows out of a shared cache.
  const ends = scheduleIn(grid, zone);
  return {
    kind: "fixed",
    description: describeGrid(grid, zone === UTC ? undefined : zone.id),
    ...scheduleIn(grid, zone),
    nextEndAfter: (timeMs) => firstEndAt(ends, timeMs),
    canShareEnds: zone !== UTC && grid.size !== grid.hop,
  };
}

export function windowsInZoneOfKey<K>(grid: Grid, zoneOf: (key: K) => unknown): FixedWindows<K> {
  const inUtc = scheduleIn(grid, UTC);
  const schedules = new Map<unknown, Schedule>();
  return {
    kind: "fixed",
    description: describeGrid(grid, "each key's zone"),
    ...inUtc,
    scheduleOf(key) {
      const name = notPromise(zoneOf(key));
      let schedule = schedules.get(name);
      if (schedule === undefined) {
        if (schedules.size >= MAX_CACHED_ZONES) schedules.clear();
        schedules.set(name, (schedule = scheduleIn(grid, zoneGiven(name))));
      }
      return schedule;
    },
    // Which zones are in use is not known here, so a window can end at any time near one of UTC's.
    nextEndAfter: (timeMs) =>
      Math.max(timeMs + 1, firstEndAt(inUtc, timeMs - MAX_OFFSET_MS) - MAX_OFFSET_MS),
    canShareEnds: true,
  };
}

/**
 * The same windows with their ends and without their starts, as Stream Analytics has them. A row's
 * time is then its window's end, and its `windowStart` and `windowEnd` are both 1 ms later.
 */
export function includingEnds<K>(windows: FixedWindows<K>): FixedWindows<K> {
  const scheduleOf = windows.scheduleOf?.bind(windows);
  return {
    ...windows,
    description: `${windows.description} with their ends`,
    ...oneMsLater(windows),
    ...(scheduleOf && { scheduleOf: (key: K) => oneMsLater(scheduleOf(key)) }),
    nextEndAfter: (timeMs) => windows.nextEndAfter(timeMs - 1) + 1,
    roundsUp: true,
  };
}

function oneMsLater(schedule: Schedule): Schedule {
  let given: readonly Span[] | undefined;
  let moved: readonly Span[] = [];
  return {
    spansAt(timeMs) {
      const spans = schedule.spansAt(timeMs - 1);
      if (spans !== given)
        moved = spans.map((s) => ({ startMs: s.startMs + 1, endMs: s.endMs + 1 }));
      given = spans;
      return moved;
    },
  };
}

/** Most events are in the same windows as the one before. */
function scheduleIn(grid: Grid, zone: TimeZone): Schedule {
  let cover: Cover = { spans: [], fromMs: 0, untilMs: 0 };
  return {
    spansAt(timeMs) {
      if (timeMs >= cover.fromMs && timeMs < cover.untilMs) return cover.spans;
      cover = zone === UTC ? coverAt(grid, timeMs) : localCoverAt(grid, zone, timeMs);
      return cover.spans;
    },
  };
}

function firstEndAt(schedule: Schedule, timeMs: number): number {
  return (schedule.spansAt(timeMs)[0] as Span).endMs;
}

function zoneGiven(name: unknown): TimeZone {
  const zone = typeof name === "string" ? findTimeZone(name) : undefined;
  if (zone) return zone;
  const shown =
    typeof name === "string"
      ? JSON.stringify(name.slice(0, MAX_SHOWN_CHARACTERS))
      : describeType(name);
  throw new Refusal(
    "BAD_VALUE",
    `the window's timeZone function gave ${shown}, which is not a time zone. ` +
      'Return an IANA name such as "Europe/Copenhagen", or an offset such as "+05:30"',
  );
}
