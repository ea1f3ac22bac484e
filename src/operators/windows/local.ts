// Windows by a zone's clocks, which skip some times and show others twice.
import { firstReaching, furthestReached, type TimeZone } from "../../formats/time/zone.js";
import { type Cover, coverAt, type Grid, mod } from "./grid.js";
import type { Span } from "./window.js";

const HOUR_MS = 3_600_000;

export function localCoverAt(grid: Grid, zone: TimeZone, timeMs: number): Cover {
  const isShort = grid.unit === "ms" && grid.size <= HOUR_MS;
  return isShort ? shortCoverAt(grid, zone, timeMs) : longCoverAt(grid, zone, timeMs);
}

/**
 * A long window starts and ends when the clocks first reach its bounds, so repeated time lengthens
 * it. That gives a 25-hour day even where midnight itself comes twice.
 */
function longCoverAt(grid: Grid, zone: TimeZone, timeMs: number): Cover {
  const shown = coverAt(grid, furthestReached(zone, timeMs));
  const spans: Span[] = [];
  for (const span of shown.spans) {
    const startMs = firstReaching(zone, span.startMs);
    const endMs = firstReaching(zone, span.endMs);
    // Windows that differ only in time that the clocks skip are one window.
    const last = spans.at(-1);
    if (last?.startMs !== startMs || last.endMs !== endMs) spans.push({ startMs, endMs });
  }
  const fromMs = firstReaching(zone, shown.fromMs);
  return { spans, fromMs, untilMs: firstReaching(zone, shown.untilMs) };
}

/** A short window starts every time the clocks show its start, or jump into it. */
function shortCoverAt(grid: Grid, zone: TimeZone, timeMs: number): Cover {
  const latest = hopAt(grid, zone, timeMs);
  if (grid.size === grid.hop) {
    return { spans: [latest], fromMs: latest.startMs, untilMs: latest.endMs };
  }
  const spans: Span[] = [];
  for (let hop = latest; ; hop = hopAt(grid, zone, hop.startMs - 1)) {
    // A change of the clocks can stretch a hop beyond the size, and no time may be left out.
    const endMs = Math.max(hop.startMs + grid.size, hop.endMs);
    if (endMs <= timeMs) {
      const untilMs = Math.min(latest.endMs, (spans.at(-1) as Span).endMs);
      return { spans: spans.reverse(), fromMs: Math.max(latest.startMs, endMs), untilMs };
    }
    spans.push({ startMs: hop.startMs, endMs });
  }
}

/** From the start of one short window to the start of the next. */
function hopAt(grid: Grid, zone: TimeZone, timeMs: number): Span {
  return { startMs: hopStart(grid, zone, timeMs), endMs: hopEnd(grid, zone, timeMs) };
}

/** How long ago the clocks would have shown a window's start, if they had not changed since. */
function intoHop({ hop, origin }: Grid, zone: TimeZone, timeMs: number): number {
  return mod(timeMs + zone.stretchAt(timeMs).offsetMs - origin, hop);
}

function startsHop(grid: Grid, zone: TimeZone, timeMs: number): boolean {
  const shownStart = (ms: number): number =>
    ms + zone.stretchAt(ms).offsetMs - intoHop(grid, zone, ms);
  return intoHop(grid, zone, timeMs) === 0 || shownStart(timeMs) !== shownStart(timeMs - 1);
}

function hopStart(grid: Grid, zone: TimeZone, timeMs: number): number {
  const { fromMs } = zone.stretchAt(timeMs);
  const startMs = timeMs - intoHop(grid, zone, timeMs);
  if (startMs >= fromMs) return startMs;
  return startsHop(grid, zone, fromMs) ? fromMs : hopStart(grid, zone, fromMs - 1);
}

function hopEnd(grid: Grid, zone: TimeZone, timeMs: number): number {
  const { untilMs } = zone.stretchAt(timeMs);
  const endMs = timeMs - intoHop(grid, zone, timeMs) + grid.hop;
  if (endMs < untilMs) return endMs;
  return startsHop(grid, zone, untilMs) ? untilMs : hopEnd(grid, zone, untilMs);
}
