/** Anything longer is no slip of the hand, and is not worth comparing. */
const MAX_LENGTH = 64;
/** A shorter name turns up inside others by chance. */
const SHORTEST_PART = 4;

/**
 * The known name that `name` was most likely meant to be, if any is close: the same but for case
 * and separators, a few slips away, or a part of it, as "watermark" is of "watermarkDelay".
 */
export function nearestName(name: string, known: readonly string[]): string | undefined {
  if (name.length > MAX_LENGTH) return undefined;
  const given = folded(name);
  const candidates = known
    .map((candidate) => ({ candidate, slips: slipsBetween(given, folded(candidate)) }))
    .sort((a, b) => a.slips - b.slips);
  const nearest =
    candidates.find(({ slips }) => slips <= Math.floor(given.length / 3)) ??
    candidates.find(({ candidate }) => overlap(given, folded(candidate)));
  return nearest?.candidate;
}

function folded(name: string): string {
  return name.toLowerCase().replace(/[-_ ]/g, "");
}

function overlap(a: string, b: string): boolean {
  return Math.min(a.length, b.length) >= SHORTEST_PART && (a.includes(b) || b.includes(a));
}

/** How many letters must be added, dropped, changed or swapped with a neighbour. */
function slipsBetween(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const above = rows[i - 1]!;
    const row = (rows[i] = [i]);
    for (let j = 1; j <= b.length; j++) {
      const changed = above[j - 1]! + (a[i - 1] === b[j - 1] ? 0 : 1);
      const isSwap = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const swapped = isSwap ? rows[i - 2]![j - 2]! + 1 : Infinity;
      row[j] = Math.min(above[j]! + 1, row[j - 1]! + 1, changed, swapped);
    }
  }
  return rows[a.length]![b.length]!;
}
