import { invalidPipeline } from "../errors.js";
import { describeType } from "../values/describe.js";

/** Milliseconds, or text such as "500ms", "30s", "10m", "1h" or "7d". */
export type Duration = number | `${number}${"ms" | "s" | "m" | "h" | "d"}`;

const UNIT_MS: Readonly<Record<string, number>> = {
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: 86_400_000,
};

/** Long enough for any use, and short enough that adding it to a time stays exact. */
const MAX_DURATION_MS = 365_000 * 86_400_000;

/** `where` names the option, for the message. */
export function durationMs(duration: Duration, where: string, minimumMs = 0): number {
  const ms = typeof duration === "number" ? duration : parse(duration);
  if (Number.isInteger(ms) && ms >= minimumMs && ms <= MAX_DURATION_MS) return ms;
  throw invalidPipeline(
    where,
    `${shown(duration)} is not a duration` +
      `${minimumMs > 0 ? ` of at least ${formatDuration(minimumMs)}` : ""}. ` +
      'Write whole milliseconds, or text such as "500ms", "30s", "10m", "1h" or "7d".',
  );
}

export function formatDuration(ms: number): string {
  const [unit, size] = Object.entries(UNIT_MS).findLast(([, s]) => ms >= s && ms % s === 0) ?? [
    "ms",
    1,
  ];
  return `${ms / size}${unit}`;
}

function shown(duration: unknown): string {
  if (typeof duration === "string") return `"${duration}"`;
  return typeof duration === "number" ? String(duration) : describeType(duration);
}

function parse(text: unknown): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?)(ms|s|m|h|d)$/.exec(String(text)) ?? [];
  // Rounding drops the float noise in "1.1s", yet leaves "0.5ms" a fraction to refuse.
  return Math.round(Number(amount) * (UNIT_MS[unit ?? ""] ?? NaN) * 1000) / 1000;
}
