import { invalidPipeline } from "../../errors.js";
import { COUNT_FORMATS } from "./counts.js";
import { HALF_OF_DAY, MONTH_NAME, WEEKDAY_NAME, ZONE, type TimeFields } from "./fields.js";

interface Token {
  readonly letters: RegExp;
  readonly field: keyof TimeFields | "weekday";
  /** The regular expression for the token. By default it is a number of one or two digits. */
  readonly source?: string;
}

/**
 * The pattern letters of Unicode's date formats, and those of .NET and Moment that do not clash.
 */
const TOKENS: readonly Token[] = [
  { letters: /^(yyyy|YYYY)$/, field: "year", source: "\\d{4}" },
  { letters: /^(yy|YY)$/, field: "year", source: "\\d\\d" },
  { letters: /^MMMM?$/, field: "month", source: MONTH_NAME },
  { letters: /^MM?$/, field: "month" },
  { letters: /^(dd?|DD?)$/, field: "day" },
  { letters: /^(E{1,4}|dddd?)$/, field: "weekday", source: WEEKDAY_NAME },
  { letters: /^(HH?|hh?)$/, field: "hour" },
  { letters: /^mm?$/, field: "minute" },
  { letters: /^ss?$/, field: "second" },
  { letters: /^(S+|f+)$/, field: "fraction", source: "\\d{1,9}" },
  { letters: /^(a|A|tt)$/, field: "half", source: HALF_OF_DAY },
  { letters: /^(X+|x+|Z+|z+|K)$/, field: "zone", source: ZONE },
];

/** A pattern that has one of these fields must have the one before it too. */
const LARGEST_FIRST = ["year", "month", "day", "hour", "minute", "second", "fraction"] as const;

/** An expression whose named groups are TimeFields, for text whose white space is single spaces. */
export function compileTimePattern(pattern: string, where: string): RegExp {
  const refuse = (problem: string): Error =>
    invalidPipeline(
      where,
      `timeFormat "${pattern}" ${problem}. Write a pattern such as "dd/MM/yyyy HH:mm:ss", or ` +
        `one of "${["iso", ...Object.keys(COUNT_FORMATS)].join('", "')}".`,
    );
  const pieces =
    pattern
      .trim()
      .replace(/\s+/g, " ")
      .match(/'[^']*'|([a-zA-Z])\1*|./g) ?? [];
  const seen = new Set<string>();
  const sources = pieces.map((piece, index) => {
    if (piece === "'") throw refuse("has a quote that is not closed");
    if (!/^[a-z]/i.test(piece) || piece === "T") return literal(piece);
    const token = tokenOf(piece);
    if (!token) throw refuse(`has the unknown letters "${piece}"; put plain text in single quotes`);
    if (seen.has(token.field)) {
      throw refuse(`gives the ${token.field} twice (MM is the month, and mm the minute)`);
    }
    seen.add(token.field);
    // Numbers that touch can be told apart only by their width.
    const touches = isNumber(pieces[index - 1]) || isNumber(pieces[index + 1]);
    const digits = touches && piece.length === 2 ? "\\d\\d" : "\\d\\d?";
    return `(?<${token.field}>${token.source ?? digits})`;
  });
  const smallest = LARGEST_FIRST.findLastIndex((field) => seen.has(field));
  const missing = LARGEST_FIRST.slice(0, Math.max(1, smallest)).find((field) => !seen.has(field));
  if (missing) throw refuse(`has no ${missing} (yyyy-MM-dd is a date, and HH:mm:ss a time of day)`);
  if (pieces.some((piece) => piece.startsWith("h")) && !seen.has("half")) {
    throw refuse("has a 12-hour clock (hh) but no AM or PM (a); the 24-hour clock is HH");
  }
  return new RegExp(`^${sources.join("")}$`, "i");
}

function tokenOf(piece: string): Token | undefined {
  return TOKENS.find(({ letters }) => letters.test(piece));
}

function isNumber(piece: string | undefined): boolean {
  const token = tokenOf(piece ?? "");
  return token !== undefined && (token.source ?? "\\d").startsWith("\\d");
}

function literal(piece: string): string {
  const text = piece === "''" ? "'" : piece.replace(/^'|'$/g, "");
  return text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
}
