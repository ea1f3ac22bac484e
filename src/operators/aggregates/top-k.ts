import { invalidPipeline } from "../../errors.js";
import { checkFlag, checkOptionNames } from "../../options/checks.js";
import { decodeValue } from "../../values/storable.js";
import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { encodeKept, requireSelector } from "./inputs.js";
import { compare, compareScales, copyComparable, type Comparable } from "./order.js";
import { type Rank, rankingBy, rankingOfValues, type SortKey } from "./ranking.js";

const MAX_K = 1000;

export interface TopKOptions<T> {
  /**
   * What to rank by: one value, or a list of sort keys of which each settles the ties of those
   * before it. With this, the selected value can be anything storable, such as the event.
   */
  readonly by?: Selector<T, Comparable> | readonly SortKey<T>[];
  /** Keep the least instead of the greatest, least first. Sort keys each say this for themselves. */
  readonly least?: boolean;
}

/** A value that is its own rank needs nothing more. Another is kept as its stored text. */
type Entry = [rank: Rank] | [rank: Rank, text: string, timeMs: number, finerNs?: number];
type Candidate = [rank: Rank, text?: string];

/** The `k` greatest values, greatest first, repeats included: `ORDER BY value DESC LIMIT k`. */
export function topK<T, V extends Comparable>(
  selector: Selector<T, V>,
  k: number,
  options?: TopKOptions<T>,
): Aggregate<T, V[] | null>;
/** The values of the `k` events that rank highest. On a tie, the earlier event time wins. */
export function topK<T, V>(
  selector: Selector<T, V>,
  k: number,
  options: TopKOptions<T> & { readonly by: Selector<T, Comparable> | readonly SortKey<T>[] },
): Aggregate<T, V[] | null>;
export function topK<T, V>(
  selector: Selector<T, V>,
  k: number,
  options?: TopKOptions<T>,
): Aggregate<T, V[] | null> {
  const select = requireSelector("topK", selector);
  checkOptionNames(options ?? {}, ["by", "least"], "topK");
  const { by, least } = options ?? {};
  if (!Number.isInteger(k) || k < 1 || k > MAX_K) {
    throw invalidPipeline("topK", `k must be a whole number from 1 to ${MAX_K}, not ${String(k)}.`);
  }
  const isLeast = checkFlag(least, "topK, least");
  const ranking = by === undefined ? rankingOfValues(isLeast) : rankingBy(by, isLeast);
  const { rankOf } = ranking;
  const isBefore = (a: Entry, b: Entry): boolean =>
    (ranking.compare(a[0], b[0]) || compareTies(a, b)) < 0;

  function insert(entries: Entry[], entry: Entry): Entry[] {
    let index = entries.length;
    while (index > 0 && isBefore(entry, entries[index - 1]!)) index--;
    if (index < k) entries.splice(index, 0, entry);
    if (entries.length > k) entries.pop();
    return entries;
  }

  return builtIn<T, Candidate, Entry[], V[] | null>({
    kind: `topK(${k}, ${ranking.description})`,
    select: rankOf ? withRank(select, rankOf) : select,
    check(selected) {
      if (!rankOf) return [ranking.check(selected)];
      const [value, rank] = selected as [unknown, unknown];
      return [ranking.check(rank), encodeKept("topK", value)];
    },
    checkAgainst: (entries, [rank]) => ranking.checkAgainst(entries, rank),
    initial: () => [],
    add(entries, [rank, text], timeMs, finerNs) {
      if (text === undefined) return insert(entries, [rank]);
      return insert(entries, finerNs > 0 ? [rank, text, timeMs, finerNs] : [rank, text, timeMs]);
    },
    merge: (earlier, later) => later.reduce(insert, earlier),
    result: (entries) => (entries.length === 0 ? null : (entries.map(valueOf) as V[])),
  });
}

/** The value itself settles the last ties, so that arrival order never does. */
function compareTies(a: Entry, b: Entry): number {
  if (a[1] === undefined) return compareScales(b[0] as Comparable, a[0] as Comparable);
  return (a[2] ?? 0) - (b[2] ?? 0) || (a[3] ?? 0) - (b[3] ?? 0) || compare(a[1], b[1] ?? "");
}

function withRank<T>(select: Selector<T, unknown>, by: Selector<T, unknown>): Selector<T, unknown> {
  return (event, metadata) => {
    const value = select(event, metadata);
    const rank = value == null ? null : by(event, metadata);
    return rank == null ? null : [value, rank];
  };
}

function valueOf([rank, text]: Entry): unknown {
  return text === undefined ? copyComparable(rank as Comparable) : decodeValue(text);
}
