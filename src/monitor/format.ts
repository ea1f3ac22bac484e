// Figures for people. Null shows as a dash.
const DASH = "–";
const SPANS = [
  ["y", 365 * 86_400_000],
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["min", 60_000],
  ["s", 1000],
] as const;
const SIZES = [
  ["GiB", 2 ** 30],
  ["MiB", 2 ** 20],
  ["KiB", 2 ** 10],
] as const;

export function formatNumber(value: number | null): string {
  if (value === null) return DASH;
  const isWhole = Number.isInteger(value) || Math.abs(value) >= 100;
  const digits = isWhole ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en-US", digits);
}

export function formatSpan(ms: number | null): string {
  return withUnit(ms, SPANS, "ms");
}

export function formatBytes(bytes: number | null): string {
  return withUnit(bytes, SIZES, "B");
}

/** In UTC, to the second. */
export function formatTime(ms: number | null): string {
  return (ms !== null && new Date(ms).toJSON()?.replace("T", " ").slice(0, -5)) || DASH;
}

export function plural(count: number, noun: string): string {
  return `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;
}

function withUnit(
  value: number | null,
  units: readonly (readonly [string, number])[],
  least: string,
): string {
  if (value === null) return DASH;
  const [unit, size] = units.find(([, s]) => Math.abs(value) >= s) ?? [least, 1];
  const amount = value / size;
  return `${Number(amount.toFixed(Math.abs(amount) < 10 ? 1 : 0))} ${unit}`;
}
