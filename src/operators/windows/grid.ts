// Windows as a calendar shows them. All times here are readings of a clock, in no zone.
import { DAY_MS } from "../../formats/time/zone.js";
import { formatDuration } from "../../options/duration.js";
import { WEEK_MS } from "./period.js";
import type { Span } from "./window.js";

/** The windows that hold a time, and the stretch around it in which none starts or ends. */
export interface Cover {
  readonly spans: readonly Span[];
  readonly fromMs: number;
  readonly untilMs: number;
}

/** Windows of `size` that start at `origin`, and at every multiple of `hop` before and after it. */
export interface Grid {
  readonly unit: "ms" | "months";
  readonly size: number;
  readonly hop: number;
  /** Counted from the start of 1970, and less than `hop`. */
  readonly origin: number;
  /** Moves every bound of a grid of months. */
  readonly shiftMs: number;
}

/** 29 December 1969, which began the week that 1970 began in. */
export const FIRST_MONDAY_MS = -3 * DAY_MS;

/** The calendar repeats every 400 years. Counting in those reaches past the range of a Date. */
const CYCLE = { months: 4800, ms: 146_097 * DAY_MS };

export function coverAt({ unit, size, hop, origin, shiftMs }: Grid, timeMs: number): Cover {
  const at = unit === "ms" ? timeMs : monthAt(timeMs - shiftMs);
  const msOf = (place: number): number => (unit === "ms" ? place : monthStartMs(place) + shiftMs);
  const first = (Math.floor((at - origin - size) / hop) + 1) * hop + origin;
  const spans: Span[] = [];
  let next = first;
  for (; next <= at; next += hop) spans.push({ startMs: msOf(next), endMs: msOf(next + size) });
  return {
    spans,
    fromMs: msOf(Math.max(next, first + size) - hop),
    untilMs: msOf(Math.min(next, first + size)),
  };
}

/** Equal grids give equal text. `zone` is left out for UTC. */
export function describeGrid(grid: Grid, zone: string | undefined): string {
  const { unit, size, hop, origin, shiftMs } = grid;
  const isWeekly = unit === "ms" && hop % WEEK_MS === 0 && origin === mod(FIRST_MONDAY_MS, hop);
  const format = (amount: number): string => {
    if (unit === "months") return amount % 12 === 0 ? `${amount / 12}y` : `${amount}mo`;
    return isWeekly && amount % WEEK_MS === 0 ? `${amount / WEEK_MS}w` : formatDuration(amount);
  };
  const parts = size === hop ? [format(size)] : [format(size), format(hop)];
  if (zone !== undefined) parts.push(zone);
  if (origin !== 0 && !isWeekly) parts.push(`offset ${format(origin)}`);
  if (shiftMs !== 0) {
    parts.push(`offset ${shiftMs < 0 ? "-" : ""}${formatDuration(Math.abs(shiftMs))}`);
  }
  return `${size === hop ? "tumbling" : "hopping"}(${parts.join(", ")})`;
}

/** Never negative, unlike `%`. */
export function mod(value: number, divisor: number): number {
  return value - Math.floor(value / divisor) * divisor;
}

/** Months are counted from January 1970. */
function monthAt(timeMs: number): number {
  const date = new Date(mod(timeMs, CYCLE.ms));
  const inCycle = (date.getUTCFullYear() - 1970) * 12 + date.getUTCMonth();
  return Math.floor(timeMs / CYCLE.ms) * CYCLE.months + inCycle;
}

function monthStartMs(month: number): number {
  return Math.floor(month / CYCLE.months) * CYCLE.ms + Date.UTC(1970, mod(month, CYCLE.months));
}
