// Judges the results from the file alone. No onceflow code may be imported here.
import type { Flight } from "../functions/flight.js";

export interface DailyRow {
  readonly origin: string;
  /** Such as "2001-01-31". */
  readonly day: string;
  readonly flights: number;
  readonly delay: number;
}

export interface Comparison {
  readonly expected: number;
  readonly missing: number;
  /** Doubled, or never sent. */
  readonly extra: number;
}

export function dailyTotals(flights: readonly Flight[]): DailyRow[] {
  const groups = new Map<string, { origin: string; day: string; delays: number[] }>();
  for (const { origin, date, delay, distance } of flights) {
    if (distance <= 0) continue;
    const day = date.slice(0, 10).replaceAll("/", "-");
    const group = groups.get(origin + day) ?? { origin, day, delays: [] };
    group.delays.push(delay);
    groups.set(origin + day, group);
  }
  return [...groups.values()].map(({ origin, day, delays }) => ({
    origin,
    day,
    flights: delays.length,
    delay: delays.reduce((total, delay) => total + delay) / delays.length,
  }));
}

export function compareFlights(sent: readonly Flight[], found: readonly Flight[]): Comparison {
  const text = (f: Flight): string => [f.date, f.origin, f.destination, f.delay, f.distance].join();
  return compare(sent.map(text), found.map(text));
}

/** A row with a wrong figure counts as one missing and one extra. */
export function compareRows(expected: readonly DailyRow[], found: readonly DailyRow[]): Comparison {
  const text = (row: DailyRow): string =>
    [row.origin, row.day, row.flights, Math.round(row.delay * 1e6)].join();
  return compare(expected.map(text), found.map(text));
}

function compare(expected: readonly string[], found: readonly string[]): Comparison {
  const owed = new Map<string, number>();
  for (const item of expected) owed.set(item, (owed.get(item) ?? 0) + 1);
  for (const item of found) owed.set(item, (owed.get(item) ?? 0) - 1);
  const counts = [...owed.values()];
  return {
    expected: expected.length,
    missing: counts.reduce((total, count) => total + Math.max(count, 0), 0),
    extra: counts.reduce((total, count) => total + Math.max(-count, 0), 0),
  };
}
