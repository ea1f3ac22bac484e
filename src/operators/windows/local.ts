import { firstReaching, wallClockAt, type TimeZone } from "../../formats/time/zone.js";
import type { Span } from "./window.js";

const HOUR_MS = 3_600_000;

/** The tumbling window that holds a time, by a zone's clocks. The windows tile all of time. */
export function localSpanAt(zone: TimeZone, sizeMs: number, timeMs: number): Span {
  if (sizeMs > HOUR_MS) return longSpanAt(zone, sizeMs, timeMs);
  return { startMs: shortStart(zone, sizeMs, timeMs), endMs: shortEnd(zone, sizeMs, timeMs) };
}

/**
 * A long window starts when the clocks first reach its start, so repeated time lengthens it. That
 * gives a 25-hour day even where midnight itself comes twice.
 */
function longSpanAt(zone: TimeZone, sizeMs: number, timeMs: number): Span {
  let wallMs = Math.floor(wallClockAt(zone, timeMs) / sizeMs) * sizeMs;
  while (firstReaching(zone, wallMs + sizeMs) <= timeMs) wallMs += sizeMs;
  return { startMs: firstReaching(zone, wallMs), endMs: firstReaching(zone, wallMs + sizeMs) };
}

/** A short window starts every time the clocks show its start, or jump into it. */
function isShortBoundary(zone: TimeZone, sizeMs: number, timeMs: number): boolean {
  const wallMs = wallClockAt(zone, timeMs);
  const slotBefore = Math.floor(wallClockAt(zone, timeMs - 1) / sizeMs);
  return wallMs % sizeMs === 0 || Math.floor(wallMs / sizeMs) !== slotBefore;
}

function shortStart(zone: TimeZone, sizeMs: number, timeMs: number): number {
  const { offsetMs, fromMs } = zone.stretchAt(timeMs);
  const startMs = Math.floor((timeMs + offsetMs) / sizeMs) * sizeMs - offsetMs;
  if (startMs >= fromMs) return startMs;
  return isShortBoundary(zone, sizeMs, fromMs) ? fromMs : shortStart(zone, sizeMs, fromMs - 1);
}

function shortEnd(zone: TimeZone, sizeMs: number, timeMs: number): number {
  const { offsetMs, untilMs } = zone.stretchAt(timeMs);
  const endMs = (Math.floor((timeMs + offsetMs) / sizeMs) + 1) * sizeMs - offsetMs;
  if (endMs < untilMs) return endMs;
  return isShortBoundary(zone, sizeMs, untilMs) ? untilMs : shortEnd(zone, sizeMs, untilMs);
}
