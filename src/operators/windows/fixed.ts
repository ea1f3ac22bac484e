import { invalidPipeline } from "../../errors.js";
import { DAY_MS, timeZoneNamed, UTC } from "../../formats/time/zone.js";
import { checkOptionNames, checkSyncFunction } from "../../options/checks.js";
import { formatDuration } from "../../options/duration.js";
import { FIRST_MONDAY_MS, type Grid, mod } from "./grid.js";
import { type Length, lengthOf, type Period, signedLengthOf } from "./period.js";
import { windowsInZone, windowsInZoneOfKey } from "./schedule.js";
import type { FixedWindows } from "./window.js";

/** Every event is added to each window that holds it, so this bounds the work per event. */
const MAX_WINDOWS_PER_EVENT = 3600;
const SHORTEST_MONTH_MS = 28 * DAY_MS;

export interface TumblingOptions<K = unknown> {
  /**
   * Aligns windows to the clocks of a zone, such as "Europe/Copenhagen". The default is UTC. A
   * function gives each key a zone of its own.
   */
  readonly timeZone?: string | ((key: K) => string | undefined) | undefined;
  /** Moves every window this much later by those clocks, or earlier if it is negative. */
  readonly offset?: Period | undefined;
}

/** Windows of one size that follow each other with no gap or overlap. Weeks start on Monday. */
export function tumbling<K = unknown>(size: Period, options?: TumblingOptions<K>): FixedWindows<K> {
  const length = lengthOf(size, "tumbling's size");
  return fixedWindows(length, length, options, "tumbling");
}

/** Windows of `size` that start every `hop`, so each event falls in about size / hop of them. */
export function hopping<K = unknown>(
  size: Period,
  hop: Period,
  options?: TumblingOptions<K>,
): FixedWindows<K> {
  const [long, short] = [lengthOf(size, "hopping's size"), lengthOf(hop, "hopping's hop")];
  if (long.unit !== short.unit) {
    throw invalidPipeline(
      "hopping",
      "months differ in length, so give both the size and the hop in months or years, or neither, " +
        'as in hopping("1y", "1mo") or hopping("30d", "1d").',
    );
  }
  if (short.amount > long.amount) {
    const shown = ({ amount, unit }: Length): string =>
      unit === "ms" ? formatDuration(amount) : `${amount}mo`;
    throw invalidPipeline(
      "hopping",
      `a hop of ${shown(short)} is longer than the size, ${shown(long)}, ` +
        'so some events would be in no window. The size comes first, as in hopping("1h", "5m").',
    );
  }
  if (long.amount > short.amount * MAX_WINDOWS_PER_EVENT) {
    throw invalidPipeline(
      "hopping",
      `each event would be in ${Math.ceil(long.amount / short.amount)} windows, and the limit is ` +
        `${MAX_WINDOWS_PER_EVENT}. Use a longer hop or a shorter size.`,
    );
  }
  return fixedWindows(long, short, options, "hopping");
}

function fixedWindows<K>(
  size: Length,
  hop: Length,
  options: TumblingOptions<K> = {},
  where: string,
): FixedWindows<K> {
  if (typeof options !== "object") {
    throw invalidPipeline(where, 'write its options as { timeZone: "Europe/Copenhagen" }.');
  }
  // The first release took null for no options.
  checkOptionNames(options ?? {}, ["timeZone", "offset"], where);
  const { timeZone = "UTC", offset = 0 } = options ?? {};
  const grid = gridOf(size, hop, signedLengthOf(offset, `${where}'s offset`), where);
  if (typeof timeZone === "function") {
    const zoneOf = checkSyncFunction(timeZone, `${where}'s timeZone`);
    return windowsInZoneOfKey(checkFitsDays(grid, where), zoneOf);
  }
  const zone = timeZoneNamed(timeZone, where);
  return windowsInZone(zone === UTC ? grid : checkFitsDays(grid, where), zone);
}

function gridOf(size: Length, hop: Length, offset: Length, where: string): Grid {
  const grid = { unit: hop.unit, size: size.amount, hop: hop.amount, origin: 0, shiftMs: 0 };
  if (offset.unit === hop.unit) {
    const start = size.isWeeks || hop.isWeeks ? FIRST_MONDAY_MS : 0;
    return { ...grid, origin: mod(start + offset.amount, hop.amount) };
  }
  if (offset.unit === "months") {
    throw invalidPipeline(
      where,
      'only windows of months or years take an offset in those. Give a duration, such as "6h".',
    );
  }
  if (Math.abs(offset.amount) >= SHORTEST_MONTH_MS) {
    throw invalidPipeline(
      where,
      "not every month has a day that far from its first. Give an offset of under 28 days, or " +
        'whole months. With "-1d", windows start on the last day of a month.',
    );
  }
  return { ...grid, shiftMs: offset.amount };
}

function checkFitsDays(grid: Grid, where: string): Grid {
  const { unit, size, hop } = grid;
  if (unit === "months" || DAY_MS % hop === 0 || hop % DAY_MS === 0) return grid;
  const [what, part] = size === hop ? ["windows", "size"] : ["hops", "hop"];
  throw invalidPipeline(
    where,
    `${formatDuration(hop)} ${what} cannot follow a local calendar. ` +
      `With a time zone, use whole days or a ${part} that divides a day, such as "15m" or "6h".`,
  );
}
