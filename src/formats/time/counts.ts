// Times that are a count of some unit since some start.
import type { TimeDetail } from "./reading.js";
import { DAY_MS, instantOf, type TimeZone } from "./zone.js";

/** Text is a decimal with a fraction, which a double might not hold to its last digit. */
export type Count = number | bigint | string;

export type CountReader = (count: Count, zone: TimeZone, detail: TimeDetail) => number;

export const EXCEL_DAYS_AT_1970 = 25_569;
const JULIAN_DAYS_AT_1970 = 2_440_587.5;
export const YEAR_1_MS = -62_135_596_800_000;
export const YEAR_1601_MS = -11_644_473_600_000;

const NS_PER_MS = 1_000_000;
const BIG_NS_PER_MS = 1_000_000n;
const NS_PER_TICK = 100;

export const COUNT_FORMATS = {
  "epoch-seconds": since(0, 1e9),
  "epoch-milliseconds": since(0, 1e6),
  "epoch-microseconds": since(0, 1000),
  "epoch-nanoseconds": since(0, 1),
  "epoch-days": localDays(0),
  "excel-days": localDays(EXCEL_DAYS_AT_1970),
  "julian-days": (days) => Math.round((Number(days) - JULIAN_DAYS_AT_1970) * DAY_MS),
  "dotnet-ticks": onLocalClock(since(YEAR_1_MS, NS_PER_TICK)),
  "windows-filetime": since(YEAR_1601_MS, NS_PER_TICK),
} as const satisfies Record<string, CountReader>;

export function countReaderOf(format: string): CountReader | undefined {
  if (!Object.hasOwn(COUNT_FORMATS, format)) return undefined;
  return COUNT_FORMATS[format as keyof typeof COUNT_FORMATS];
}

/** Rounds down, so that a time never moves into a later window. */
function since(startMs: number, nsPerUnit: number): CountReader {
  return (count, _, detail) =>
    startMs +
    (typeof count === "number"
      ? splitDouble(count, nsPerUnit, detail)
      : splitExact(exactNs(count, BigInt(nsPerUnit)), detail));
}

function splitDouble(count: number, nsPerUnit: number, detail: TimeDetail): number {
  const whole = Math.floor(count);
  if (nsPerUnit >= NS_PER_MS) {
    const wholeMs = whole * (nsPerUnit / NS_PER_MS);
    if (whole === count) return wholeMs;
    // A double may hold 1.001 as 1.000999…, so the fraction is rounded to the microsecond.
    const micros = Math.round((count - whole) * (nsPerUnit / 1000));
    // But a count of milliseconds says outright which one it is in.
    return (
      wholeMs + splitDouble(nsPerUnit > NS_PER_MS ? micros : Math.min(micros, 999), 1000, detail)
    );
  }
  if (!Number.isSafeInteger(whole)) {
    if (!Number.isFinite(whole)) return NaN;
    // A double this large has lost its last digits, and may lie just before the time that was meant.
    const step = nsPerUnit === NS_PER_TICK ? 100_000n : 1000n;
    const ns = BigInt(whole) * BigInt(nsPerUnit);
    return splitExact(floorDivide(ns + step / 2n, step) * step, detail);
  }
  const perMs = NS_PER_MS / nsPerUnit;
  const rest = ((whole % perMs) + perMs) % perMs;
  const ofFraction = Math.min(Math.round((count - whole) * nsPerUnit), nsPerUnit - 1);
  detail.finerNs = rest * nsPerUnit + ofFraction;
  return (whole - rest) / perMs;
}

function exactNs(count: bigint | string, nsPerUnit: bigint): bigint {
  if (typeof count === "bigint") return count * nsPerUnit;
  const [whole = "", decimals = ""] = count.split(".");
  return floorDivide(BigInt(whole + decimals) * nsPerUnit, 10n ** BigInt(decimals.length));
}

function splitExact(ns: bigint, detail: TimeDetail): number {
  const ms = floorDivide(ns, BIG_NS_PER_MS);
  detail.finerNs = Number(ns - ms * BIG_NS_PER_MS);
  return Number(ms);
}

function floorDivide(amount: bigint, divisor: bigint): bigint {
  return amount / divisor - (amount % divisor < 0n ? 1n : 0n);
}

/** A count of days is a date, which starts at midnight by the zone's clocks. */
function localDays(daysAt1970: number): CountReader {
  return onLocalClock((days) => Math.round((Number(days) - daysAt1970) * DAY_MS));
}

function onLocalClock(read: CountReader): CountReader {
  return (count, zone, detail) => {
    const wallMs = read(count, zone, detail);
    return Number.isSafeInteger(wallMs) ? instantOf(zone, wallMs) : NaN;
  };
}
