import { midnightMs } from "./fields.js";
import type { TimeDetail } from "./reading.js";
import { instantOf, type TimeZone } from "./zone.js";

const [SPACE, PLUS, MINUS, DOT, SLASH, ZERO, COLON, T, Z] = Array.from(" +-./0:TZ", (character) =>
  character.charCodeAt(0),
) as [number, number, number, number, number, number, number, number, number];

const NS_OF_FINER_DIGIT = [100_000, 10_000, 1000, 100, 10, 1];

/**
 * Reads the usual spellings, `2001-01-31T06:02:03.456+01:00` and `2001/01/31 06:02`, without
 * allocating. Anything else, valid or not, gives NaN and is left to the general reader.
 */
export function readCommonTime(text: string, zone: TimeZone, detail: TimeDetail): number {
  const { length } = text;
  if (length !== 10 && length < 16) return NaN;
  const separator = text.charCodeAt(4);
  if ((separator !== MINUS && separator !== SLASH) || text.charCodeAt(7) !== separator) return NaN;
  let wallMs = midnightMs(
    pair(text, 0, 99) * 100 + pair(text, 2, 99),
    pair(text, 5, 12),
    pair(text, 8, 31),
  );
  let at = 10;
  if (length > at) {
    const divider = text.charCodeAt(10);
    if (divider !== T && divider !== SPACE) return NaN;
    wallMs += hoursAndMinutesMs(text, 11, 23);
    at = 16;
  }
  if (length >= at + 3 && text.charCodeAt(at) === COLON) {
    wallMs += pair(text, 17, 59) * 1000;
    at = 19;
    if (length > 20 && text.charCodeAt(at) === DOT) {
      let finerNs = 0;
      for (at = 20; at < length; at++) {
        const digit = text.charCodeAt(at) - ZERO;
        if (digit < 0 || digit > 9) break;
        if (at < 23) wallMs += digit * (at === 20 ? 100 : at === 21 ? 10 : 1);
        else finerNs += digit * (NS_OF_FINER_DIGIT[at - 23] ?? 0);
      }
      if (at === 20) return NaN;
      detail.finerNs = finerNs;
    }
  }
  if (Number.isNaN(wallMs)) return NaN;
  if (at === length) return instantOf(zone, wallMs);
  const mark = text.charCodeAt(at);
  if (mark === Z && at + 1 === length) return wallMs;
  if ((mark !== PLUS && mark !== MINUS) || at + 6 !== length) return NaN;
  return wallMs + (mark === PLUS ? -1 : 1) * hoursAndMinutesMs(text, at + 1, 18);
}

function hoursAndMinutesMs(text: string, at: number, maxHours: number): number {
  if (text.charCodeAt(at + 2) !== COLON) return NaN;
  return (pair(text, at, maxHours) * 60 + pair(text, at + 3, 59)) * 60_000;
}

function pair(text: string, at: number, max: number): number {
  const tens = text.charCodeAt(at) - ZERO;
  const ones = text.charCodeAt(at + 1) - ZERO;
  const value = tens * 10 + ones;
  return tens >= 0 && ones >= 0 && ones <= 9 && value <= max ? value : NaN;
}
