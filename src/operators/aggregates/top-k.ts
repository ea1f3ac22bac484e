import { invalidPipeline } from "../../errors.js";
import { decodeValue } from "../../values/storable.js";
import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { encodeKept, optionalSelector, requireSelector } from "./inputs.js";
import {
  checkComparable,
  checkSameFamily,
  compare,
  copyComparable,
  type Comparable,
} from "./order.js";

const MAX_K = 1000;

export interface TopKOptions<T> {
  /** What to rank by. With this, the selected value can be anything storable, such as the event. */
  readonly by?: Selector<T, Comparable>;
  /** Keep the least instead of the greatest, least first. */
  readonly least?: boolean;
}

/** A value that is its own rank needs nothing more. Another is kept as its stored text. */
type Entry = [rank: Comparable] | [rank: Comparable, text: string, timeMs: number];
type Candidate = [rank: Comparable, text?: string];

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
  options: TopKOptions<T> & { readonly by: Selector<T, Comparable> },
): Aggregate<T, V[] | null>;
export function topK<T, V>(
  selector: Selector<T, V>,
  k: number,
  options?: TopKOptions<T>,
): Aggregate<T, V[] | null> {
  const select = requireSelector("topK", selector);
  const by = optionalSelector("topK's by", options?.by);
  if (!Number.isInteger(k) || k < 1 || k > MAX_K) {
    throw invalidPipeline("topK", `k must be a whole number from 1 to ${MAX_K}, not ${String(k)}.`);
  }
  const sign = options?.least ? 1 : -1;

  // The text settles the last ties, so that arrival order never does.
  const isBefore = (a: Entry, b: Entry): boolean =>
    (sign * compare(a[0], b[0]) || (a[2] ?? 0) - (b[2] ?? 0) || compare(a[1] ?? "", b[1] ?? "")) <
    0;

  function insert(entries: Entry[], entry: Entry): Entry[] {
    let index = entries.length;
    while (index > 0 && isBefore(entry, entries[index - 1]!)) index--;
    if (index < k) entries.splice(index, 0, entry);
    if (entries.length > k) entries.pop();
    return entries;
  }

  return builtIn<T, Candidate, Entry[], V[] | null>({
    kind: `topK(${k}, ${options?.least ? "least" : "greatest"}${by ? ", by" : ""})`,
    select: by ? withRank(select, by) : select,
    check(selected) {
      if (!by) return [checkComparable("topK without `by`", selected)];
      const [value, rank] = selected as [unknown, unknown];
      return [checkComparable("topK's `by`", rank), encodeKept("topK", value)];
    },
    checkAgainst(entries, [rank]) {
      if (entries[0]) checkSameFamily("topK", entries[0][0], rank);
    },
    initial: () => [],
    add: (entries, [rank, text], timeMs) =>
      insert(entries, text === undefined ? [rank] : [rank, text, timeMs]),
    merge: (earlier, later) => later.reduce(insert, earlier),
    result: (entries) => (entries.length === 0 ? null : (entries.map(valueOf) as V[])),
  });
}

function withRank<T>(select: Selector<T, unknown>, by: Selector<T, unknown>): Selector<T, unknown> {
  return (event, metadata) => {
    const value = select(event, metadata);
    const rank = value == null ? null : by(event, metadata);
    return rank == null ? null : [value, rank];
  };
}

function valueOf([rank, text]: Entry): unknown {
  return text === undefined ? copyComparable(rank) : decodeValue(text);
}
