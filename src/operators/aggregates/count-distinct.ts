import { createHash } from "node:crypto";
import { Refusal } from "../../errors.js";
import { type Decimal, isDecimal } from "../../values/decimal.js";
import { describeType } from "../../values/describe.js";
import type { Key } from "../../values/key.js";
import { builtIn, type Aggregate, type Selector } from "./aggregate.js";
import { addToSketch, emptySketch, estimate, mergeSketches } from "./hyperloglog.js";
import { exactLimit, requireSelector, type ExactnessOptions } from "./inputs.js";
import { lowerBound } from "./order.js";

/** Sorted ids while they are few enough, and a sketch from then on. */
type Seen = string[] | Uint8Array;

/** Room for a UUID. A longer id is replaced by its digest, which bounds the state. */
const MAX_ID_CHARACTERS = 40;

/**
 * How many different values there were. Exact up to `exactUpTo`; past that, an estimate with a
 * standard error of 0.81%. An array counts as one value of several fields.
 */
export function countDistinct<T>(
  selector: Selector<T, Key>,
  options?: ExactnessOptions,
): Aggregate<T, number> {
  const limit = exactLimit("countDistinct", options);

  function add(seen: Seen, id: string): Seen {
    if (!Array.isArray(seen)) {
      addToSketch(seen, id);
      return seen;
    }
    const index = lowerBound(seen, id);
    if (seen[index] === id) return seen;
    seen.splice(index, 0, id);
    return seen.length > limit ? seen.reduce<Seen>(add, emptySketch()) : seen;
  }

  return builtIn<T, string, Seen, number>({
    kind: `countDistinct(${limit})`,
    select: requireSelector("countDistinct", selector),
    check: idOf,
    initial: () => [],
    add,
    merge(earlier, later) {
      if (Array.isArray(later)) return later.reduce(add, earlier);
      if (Array.isArray(earlier)) return earlier.reduce<Seen>(add, later);
      mergeSketches(earlier, later);
      return earlier;
    },
    result: (seen) => (Array.isArray(seen) ? seen.length : Math.max(limit + 1, estimate(seen))),
  });
}

/** Unlike a key's id, this has no size limit, and 7n and the Decimal 7.0 are the same value as 7. */
function idOf(value: unknown): string {
  const id = Array.isArray(value)
    ? `~a${JSON.stringify(Array.from(value, partId))}`
    : partId(value);
  if (id.length <= MAX_ID_CHARACTERS) return id;
  return `~h${createHash("sha256").update(id, "utf16le").digest().toString("base64url", 0, 15)}`;
}

function partId(part: unknown): string {
  if (typeof part === "string") return part.startsWith("~") ? `~s${part}` : part;
  if (typeof part === "bigint" || (typeof part === "number" && !Number.isNaN(part))) {
    return `~${part}`;
  }
  if (isDecimal(part)) return `~${numberText(part.trim())}`;
  if (typeof part === "boolean") return part ? "~t" : "~f";
  if (part === null || part === undefined) return "~z";
  if (part instanceof Date && !Number.isNaN(part.getTime())) return `~d${part.getTime()}`;
  throw new Refusal(
    "BAD_VALUE",
    `countDistinct got ${describeType(part)}. Select text, a number, a boolean, a Date, ` +
      "or a flat array of those, or return null to skip it",
  );
}

/** A small fraction is spelt as the number that equals it is, with an exponent. */
function numberText(value: Decimal): string {
  const nearest = value.toNumber();
  return String(Math.abs(nearest) < 1 && value.equals(nearest) ? nearest : value);
}
