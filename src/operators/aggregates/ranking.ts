// The orders that `topK` can keep its values in.
import { invalidPipeline } from "../../errors.js";
import { checkChoice, checkOptionNames } from "../../options/checks.js";
import type { Selector } from "./aggregate.js";
import { requireSelector } from "./inputs.js";
import { checkComparable, checkSameFamily, type Comparable, compare } from "./order.js";

const MAX_SORT_KEYS = 32;

/** One term of an `ORDER BY`. An event whose value is null is kept, and by default ranks last. */
export type SortKey<T> = { readonly nulls?: "last" | "first" } & (
  | { readonly greatest: Selector<T, Comparable>; readonly least?: never }
  | { readonly least: Selector<T, Comparable>; readonly greatest?: never }
);

type Terms = readonly (Comparable | null)[];
export type Rank = Comparable | Terms;

export interface Ranking<T> {
  /** It is stored, in the aggregate's kind. */
  readonly description: string;
  /** Absent if a value is its own rank. */
  readonly rankOf?: Selector<T, unknown>;
  check(rank: unknown): Rank;
  /** Refuses a rank that cannot be compared with those that are held. */
  checkAgainst(held: readonly (readonly [Rank, ...unknown[]])[], rank: Rank): void;
  /** Negative if the first ranks higher. */
  compare(a: Rank, b: Rank): number;
}

export function rankingOfValues<T>(isLeast: boolean, name = "topK without `by`"): Ranking<T> {
  const sign = isLeast ? 1 : -1;
  return {
    description: isLeast ? "least" : "greatest",
    check: (rank) => checkComparable(name, rank),
    checkAgainst([first], rank) {
      if (first) checkSameFamily("topK", first[0] as Comparable, rank as Comparable);
    },
    compare: (a, b) => sign * compare(a as Comparable, b as Comparable),
  };
}

export function rankingBy<T>(
  by: Selector<T, Comparable> | readonly SortKey<T>[],
  isLeast: boolean,
): Ranking<T> {
  if (!Array.isArray(by)) {
    const ranking = rankingOfValues<T>(isLeast, "topK's `by`");
    const rankOf = requireSelector("topK's by", by as Selector<T, Comparable>);
    return { ...ranking, description: `${ranking.description}, by`, rankOf };
  }
  if (isLeast || by.length === 0 || by.length > MAX_SORT_KEYS) {
    throw invalidPipeline(
      "topK",
      `give 1 to ${MAX_SORT_KEYS} sort keys, each with its own direction and no \`least\` beside ` +
        "them, as in { by: [{ greatest: (row) => row.views }, { least: (row) => row.page }] }.",
    );
  }
  return rankingBySortKeys(Array.from(by as readonly SortKey<T>[], termOf));
}

interface Term<T> {
  readonly name: string;
  readonly select: Selector<T, unknown>;
  readonly direction: "greatest" | "least";
  readonly nulls: "last" | "first";
}

function termOf<T>(key: SortKey<T>, index: number): Term<T> {
  const name = `topK's sort key ${index + 1}`;
  const isRecord = typeof key === "object" && key !== null;
  if (isRecord) checkOptionNames(key, ["greatest", "least", "nulls"], name);
  if (!isRecord || (key.greatest === undefined) === (key.least === undefined)) {
    throw invalidPipeline(name, "write { greatest: (row) => row.value }, or the same with least.");
  }
  const direction = key.least === undefined ? "greatest" : "least";
  const nulls = checkChoice(key.nulls, ["last", "first"], `${name}, nulls`);
  return { name, select: requireSelector(name, key[direction]), direction, nulls };
}

function rankingBySortKeys<T>(terms: readonly Term<T>[]): Ranking<T> {
  return {
    description: `by ${terms.map((term) => `${term.direction} nulls ${term.nulls}`).join(", ")}`,
    rankOf: (event, metadata) => terms.map(({ select }) => select(event, metadata)),
    check: (rank) =>
      terms.map(({ name }, index) => {
        const value = (rank as unknown[])[index];
        return value == null ? null : checkComparable(name, value);
      }),
    checkAgainst(held, rank) {
      terms.forEach(({ name }, index) => {
        const termIn = (each: Rank | undefined) => (each as Terms | undefined)?.[index] ?? null;
        const value = termIn(rank);
        const other = termIn(held.find(([each]) => termIn(each) !== null)?.[0]);
        if (value !== null && other !== null) checkSameFamily(name, other, value);
      });
    },
    compare(a, b) {
      for (let index = 0; index < terms.length; index++) {
        const order = compareTerm(terms[index]!, (a as Terms)[index], (b as Terms)[index]);
        if (order !== 0) return order;
      }
      return 0;
    },
  };
}

function compareTerm<T>(term: Term<T>, a?: Comparable | null, b?: Comparable | null): number {
  if (a != null && b != null) return term.direction === "least" ? compare(a, b) : compare(b, a);
  return (Number(a == null) - Number(b == null)) * (term.nulls === "last" ? 1 : -1);
}
