import { invalidPipeline } from "../../errors.js";

export const DAY_MS = 86_400_000;

/** No zone's clocks are further from UTC, nor can a fixed offset be. */
export const MAX_OFFSET_MS = 19 * 3_600_000;

/** About 55 years for each zone. Past that the cache starts again. */
const MAX_CACHED_DAYS = 20_000;
const MAX_DATE_MS = 8.64e15;

/** A run of time in which a zone's clocks keep one offset. The next run may have the same one. */
export interface Stretch {
  readonly fromMs: number;
  readonly untilMs: number;
  readonly offsetMs: number;
}

export interface TimeZone {
  /**
   * The name that the user gave, in lower case. It is stored, so it cannot be Intl's canonical
   * name, which differs between Node versions.
   */
  readonly id: string;
  stretchAt(timeMs: number): Stretch;
}

export const UTC = fixedZone("utc", 0);

/** An IANA name such as "Europe/Copenhagen", or a fixed offset such as "+05:30". */
export function timeZoneNamed(name: string, where: string): TimeZone {
  const zone = typeof name === "string" ? findTimeZone(name) : undefined;
  if (zone) return zone;
  throw invalidPipeline(
    where,
    `"${String(name)}" is not a time zone. Use an IANA name such as "Europe/Copenhagen", ` +
      'or an offset such as "+05:30".',
  );
}

const knownZones = new Map<string, TimeZone>();

export function findTimeZone(name: string): TimeZone | undefined {
  const id = name.toLowerCase();
  if (/^(etc\/)?(utc|gmt)$|^[+-]00:00$/.test(id)) return UTC;
  if (/^[+-](0\d|1[0-8]):[0-5]\d$/.test(id)) return fixedZone(id, offsetIn(id));
  // Intl takes "BST" for Bangladesh and "IST" for India, which is seldom what was meant.
  if (!/^[a-z]/.test(id) || /^[a-z]{2}t$/.test(id)) return undefined;
  try {
    if (!knownZones.has(id)) knownZones.set(id, intlZone(id));
    return knownZones.get(id);
  } catch (error) {
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

/** What the zone's clocks show, counted like epoch milliseconds. */
export function wallClockAt(zone: TimeZone, timeMs: number): number {
  return timeMs + zone.stretchAt(timeMs).offsetMs;
}

/** The latest time that the zone's clocks have shown. They show less after they have gone back. */
export function furthestReached(zone: TimeZone, timeMs: number): number {
  let wallMs = -Infinity;
  // No clocks have gone back by more than a day.
  for (let atMs = timeMs; atMs >= timeMs - DAY_MS; atMs = zone.stretchAt(atMs).fromMs - 1) {
    wallMs = Math.max(wallMs, wallClockAt(zone, atMs));
  }
  return wallMs;
}

/** The first instant at which the zone's clocks show this time or a later one. */
export function firstReaching(zone: TimeZone, wallMs: number): number {
  // Start a day early: no offset is that long, so the clocks have not reached `wallMs` yet.
  let timeMs = wallMs - DAY_MS;
  for (;;) {
    const { offsetMs, untilMs } = zone.stretchAt(timeMs);
    if (wallMs - offsetMs < untilMs) return Math.max(timeMs, wallMs - offsetMs);
    timeMs = untilMs;
  }
}

/**
 * The instant at which the zone's clocks show this time. A time that comes twice gives the first.
 * One that the clocks skip is read with the offset from before the change.
 */
export function instantOf(zone: TimeZone, wallMs: number): number {
  if (zone === UTC) return wallMs;
  const timeMs = firstReaching(zone, wallMs);
  if (wallClockAt(zone, timeMs) === wallMs) return timeMs;
  return wallMs - zone.stretchAt(timeMs - 1).offsetMs;
}

function fixedZone(id: string, offsetMs: number): TimeZone {
  const always = { fromMs: -Infinity, untilMs: Infinity, offsetMs };
  return { id, stretchAt: () => always };
}

/** Intl is slow, so each UTC day is looked up once. No zone changes its clocks twice in a day. */
function intlZone(id: string): TimeZone {
  const format = new Intl.DateTimeFormat("en-US", { timeZone: id, timeZoneName: "longOffset" });
  const days = new Map<number, readonly [Stretch, Stretch]>();
  const offsetAt = (timeMs: number): number =>
    offsetIn(format.format(Math.max(-MAX_DATE_MS, Math.min(MAX_DATE_MS, timeMs))));

  function splitDay(fromMs: number): readonly [Stretch, Stretch] {
    const untilMs = fromMs + DAY_MS;
    const before = offsetAt(fromMs);
    const after = offsetAt(untilMs);
    let changeMs = untilMs;
    for (let sameMs = fromMs; before !== after && changeMs - sameMs > 1;) {
      const middleMs = sameMs + Math.floor((changeMs - sameMs) / 2);
      if (offsetAt(middleMs) === before) sameMs = middleMs;
      else changeMs = middleMs;
    }
    return [
      { fromMs, untilMs: changeMs, offsetMs: before },
      { fromMs: changeMs, untilMs, offsetMs: after },
    ];
  }

  return {
    id,
    stretchAt(timeMs) {
      const day = Math.floor(timeMs / DAY_MS);
      let parts = days.get(day);
      if (!parts) {
        if (days.size >= MAX_CACHED_DAYS) days.clear();
        days.set(day, (parts = splitDay(day * DAY_MS)));
      }
      return timeMs < parts[0].untilMs ? parts[0] : parts[1];
    },
  };
}

function offsetIn(text: string): number {
  const [, sign, hours = 0, minutes = 0, seconds = 0] =
    /([-+\u2212])(\d\d):(\d\d)(?::(\d\d))?$/.exec(text) ?? [];
  const ms = ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1000;
  return sign === "+" ? ms : 0 - ms;
}
